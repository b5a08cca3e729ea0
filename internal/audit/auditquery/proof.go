package auditquery

import (
	"context"
	"reflect"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Prove shows that a record is in the signed log. If its lines hold anything that the caller
// may not see, the proof is of an extract that has the rest.
func (o *Service) Prove(ctx context.Context, caller sts.Caller, id string) (*audit.Proof, error) {
	authority, record, err := o.find(ctx, caller, sts.ActionReadAudit, id)
	if err != nil {
		return nil, err
	}
	release, err := o.waitToProve(ctx, authority.Account())
	if err != nil {
		return nil, err
	}
	defer release()

	// This comes first even for an extract, which must not vouch for a line that was edited.
	proof, err := o.Trail.Prove(ctx, id)
	if err != nil {
		return nil, err
	}
	whole, err := seesWholeProof(authority, record, proof)
	if err != nil {
		return nil, err
	}
	if whole {
		return proof, nil
	}
	return o.Trail.ProveExtract(ctx, authority.View(sts.ActionReadAudit, record))
}

// waitToProve lets one request of each account queue for the log, which makes one proof at a time.
func (o *Service) waitToProve(ctx context.Context, account string) (release func(), err error) {
	stored, _ := o.proving.LoadOrStore(account, make(chan struct{}, 1))
	slot := stored.(chan struct{})
	select {
	case slot <- struct{}{}:
		return func() { <-slot }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// seesWholeProof reports whether the caller may see all of a record, and of those that support its proof.
func seesWholeProof(authority *sts.Authority, record *sts.Record, proof *audit.Proof) (bool, error) {
	records := []*sts.Record{record}
	for _, supporting := range proof.Supporting {
		line, err := supporting.Check(proof.Key)
		if err != nil {
			return false, err
		}
		records = append(records, line)
	}
	for _, r := range records {
		if !seesWhole(authority, r) {
			return false, nil
		}
	}
	return true, nil
}

// seesWhole is false for every record to which another tenant is a party, whatever else it holds.
// Otherwise the kind of proof would tell whether something was hidden, such as that an ARN is registered.
func seesWhole(authority *sts.Authority, r *sts.Record) bool {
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
