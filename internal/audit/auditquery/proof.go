package auditquery

import (
	"context"
	"reflect"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Prove shows that a record is in the signed log. If its lines contain anything that the caller
// may not see, the proof is of an extract that has the rest.
func (s *Service) Prove(ctx context.Context, caller sts.Caller, id string) (*audit.Proof, error) {
	authority, record, err := s.find(ctx, caller, sts.ActionReadAudit, id)
	if err != nil {
		return nil, err
	}
	release, err := s.waitToProve(ctx, authority.Account())
	if err != nil {
		return nil, err
	}
	defer release()

	// This comes first even for an extract, which must not vouch for a line that was edited.
	proof, err := s.Trail.Prove(ctx, id)
	if err != nil {
		return nil, err
	}
	seesAll, err := seesEntireProof(authority, record, proof)
	if err != nil {
		return nil, err
	}
	if seesAll {
		return proof, nil
	}
	return s.Trail.ProveExtract(ctx, authority.View(sts.ActionReadAudit, record))
}

// waitToProve lets one request of each account queue for the log, which makes one proof at a time.
// So an account that asks for many proofs cannot make the others wait for all of them.
func (s *Service) waitToProve(ctx context.Context, account string) (release func(), err error) {
	stored, _ := s.proofSlots.LoadOrStore(account, make(chan struct{}, 1))
	slot := stored.(chan struct{})
	select {
	case slot <- struct{}{}:
		return func() { <-slot }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// seesEntireProof reports whether the caller may see all of a record, and of those that support its proof.
func seesEntireProof(authority *sts.Authority, record *sts.Record, proof *audit.Proof) (bool, error) {
	records := []*sts.Record{record}
	for _, supporting := range proof.Supporting {
		line, err := supporting.Check(proof.Key)
		if err != nil {
			return false, err
		}
		records = append(records, line)
	}
	for _, r := range records {
		if !seesEntireRecord(authority, r) {
			return false, nil
		}
	}
	return true, nil
}

// seesEntireRecord is false for every record to which another tenant is a party, whatever else it contains.
// Otherwise the kind of proof would reveal whether something was hidden, such as that an ARN is registered.
func seesEntireRecord(authority *sts.Authority, r *sts.Record) bool {
	if authority.Oversees(sts.ActionReadAudit, "") {
		return true
	}
	name, _ := arn.Parse(r.Resource) // an opaque name has no account
	for _, account := range []string{r.Account, r.RoleAccount, name.Account} {
		isTenant := account != "" && account != sts.SystemAccount
		if isTenant && account != authority.Account() && !authority.Oversees(sts.ActionReadAudit, account) {
			return false
		}
	}
	return authority.Sees(sts.ActionReadAudit, r) && reflect.DeepEqual(authority.View(sts.ActionReadAudit, r), r)
}
