package demo

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// showExplanation has a guest boot a kernel that no release lists, and explains its refusal.
func (d *demo) showExplanation(ctx context.Context) error {
	_, err := d.fetchKey(ctx, guestSpec(envelope.TDX, goodImage, newKernel), keyPath)
	refusal, isRefusal := errors.AsType[*api.Error](err)
	if !isRefusal {
		return errors.Join(errors.New("a guest with a new kernel was not refused"), err)
	}
	var decision auditquery.Decision
	path := "/decisions/" + refusal.DecisionID
	if err := d.admin.Do(ctx, apiclient.Call{Method: http.MethodGet, Path: path, Into: &decision}); err != nil {
		return err
	}
	if decision.Explanation.MissingReleaseOf() != "inference" {
		return errors.New("the explanation does not name the reference set")
	}
	d.linef("\nA guest boots a new kernel, and is refused. Why? 'vouchsafe explain %s':", decision.ID)
	d.page().Explanation(decision.Explanation)
	return nil
}

// showPolicyReplay shows that replacing the old kernel with the new one would lock out the guests that run the old.
func (d *demo) showPolicyReplay(ctx context.Context) error {
	replay, err := d.replayDraft(ctx, referenceSet(newKernel))
	if err != nil || replay.LockedOut == 0 || replay.LetIn == 0 {
		return errors.Join(errors.New("the replay did not warn of the lock-out"), err)
	}
	d.linef("\nWhat if the new kernel replaced the old one in that release? 'vouchsafe policy replay':")
	d.page().Replay(replay)
	return nil
}

func (d *demo) replayDraft(ctx context.Context, set object) (*auditquery.Replay, error) {
	draft, err := strictjson.Marshal(set)
	if err != nil {
		return nil, err
	}
	request := auditquery.ReplayRequest{Manifest: apply.Manifest{"reference_sets": []json.RawMessage{draft}}}
	var replay auditquery.Replay
	err = d.admin.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: "/replay", Body: request, Into: &replay})
	return &replay, err
}
