package auditquery

import (
	"cmp"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// inTurns orders rows so that no account can crowd another out of the first few. It separates the rows of
// the reader's own accounts from the rest. In each part come every share's first row, then every second, and so on.
func inTurns[Row any](authority *sts.Authority, rows []Row, shareOf func(Row) string) (own, others []Row) {
	type placed struct {
		row  Row
		turn int
	}
	all := make([]placed, len(rows))
	turns := map[string]int{}
	for i, row := range rows {
		all[i] = placed{row, turns[shareOf(row)]}
		turns[shareOf(row)]++
	}
	slices.SortStableFunc(all, func(a, b placed) int { return cmp.Compare(a.turn, b.turn) })
	for _, p := range all {
		if isOwnShare(authority, shareOf(p.row)) {
			own = append(own, p.row)
		} else {
			others = append(others, p.row)
		}
	}
	return own, others
}

// isOwnShare reports whether the reader oversees the account that made some requests.
func isOwnShare(authority *sts.Authority, share string) bool {
	return !strings.HasPrefix(share, audit.AnonymousShare) && authority.Oversees(sts.ActionReadAudit, share)
}

// firstInTurns returns up to so many rows: the reader's own, and if there is room others'.
func firstInTurns[Row any](authority *sts.Authority, rows []Row, shareOf func(Row) string, most int) []Row {
	own, others := inTurns(authority, rows, shareOf)
	all := slices.Concat(own, others)
	return all[:min(len(all), most)]
}
