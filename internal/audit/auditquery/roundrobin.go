package auditquery

import (
	"cmp"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// roundRobin orders rows so that no account can crowd another out of the first few. It separates the
// rows of the reader's own accounts from the rest. Each part has the first row of every share
// (see [audit.Group.Share]), then the second row of every share, and so on.
func roundRobin[Row any](authority *sts.Authority, rows []Row, shareOf func(Row) string) (own, others []Row) {
	type rankedRow struct {
		row  Row
		rank int
	}
	all := make([]rankedRow, len(rows))
	rowsSoFar := map[string]int{}
	for i, row := range rows {
		all[i] = rankedRow{row: row, rank: rowsSoFar[shareOf(row)]}
		rowsSoFar[shareOf(row)]++
	}
	slices.SortStableFunc(all, func(a, b rankedRow) int { return cmp.Compare(a.rank, b.rank) })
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

// topRoundRobin returns up to limit rows: the reader's own, and if there is room others'.
func topRoundRobin[Row any](authority *sts.Authority, rows []Row, shareOf func(Row) string, limit int) []Row {
	own, others := roundRobin(authority, rows, shareOf)
	all := slices.Concat(own, others)
	return all[:min(len(all), limit)]
}
