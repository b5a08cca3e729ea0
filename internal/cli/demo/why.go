package demo

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func (s *stage) page() report.Page { return report.Page{Writer: s.out}.In() }

// explain has a guest boot a kernel that no release lists.
func (s *stage) explain(ctx context.Context) error {
	_, err := s.fetch(ctx, guestWith(envelope.TDX, goodImage, newKernel), keyPath)
	refusal, refused := errors.AsType[*api.Error](err)
	if !refused {
		return errors.Join(errors.New("a guest with a new kernel was not refused"), err)
	}
	var d auditquery.Decision
	if err := s.admin.Do(ctx, apiclient.Call{Method: http.MethodGet, Path: "/decisions/" + refusal.DecisionID, Into: &d}); err != nil {
		return err
	} else if d.Explanation.MissingReleaseOf() != "inference" {
		return errors.New("the explanation does not name the reference set")
	}
	s.say("\nA guest boots a new kernel, and is refused. Why? 'vouchsafe explain %s':", d.ID)
	s.page().Explanation(d.Explanation)
	return nil
}

// whatIf tries the hasty fix, which puts the new kernel in place of the old.
func (s *stage) whatIf(ctx context.Context) error {
	draft, err := strictjson.Marshal(releases(newKernel))
	var replay auditquery.Replay
	if err == nil {
		body := auditquery.ReplayRequest{Manifest: iam.Manifest{"reference_sets": []json.RawMessage{draft}}}
		err = s.admin.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: "/replay", Body: body, Into: &replay})
	}
	if err != nil || replay.LockedOut == 0 || replay.LetIn == 0 {
		return errors.Join(errors.New("the replay did not warn of the lock-out"), err)
	}
	s.say("\nWhat if the new kernel replaced the old one in that release? 'vouchsafe policy replay':")
	s.page().Replay(&replay)
	return nil
}
