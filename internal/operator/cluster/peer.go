package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Path is the route at which a node takes the others' questions.
const Path = "/cluster/records"

// An Envelope contains a sealed question or answer.
type Envelope struct {
	Sealed []byte `json:"sealed"`
}

// A question has one of Find, Prove, Scan and CountsSince.
type question struct {
	// Nonce ties the answer to this question.
	Nonce string
	Asked time.Time

	// Find and Prove are the id of a record.
	Find        string
	Prove       string
	Scan        *audit.Scan
	CountsSince *time.Time
	// CountsOf narrows CountsSince to some accounts.
	CountsOf []string
}

// An answer has Refusal, or the field that fits the question.
type answer struct {
	Refusal *api.Error
	Record  *sts.Record
	Proof   *audit.Proof
	Page    *audit.Page
	Counts  []audit.Count
}

// maxQuestionAge bounds for how long an eavesdropper can replay a question. The answer stays sealed even then.
const maxQuestionAge = 5 * time.Minute

// questionPurpose binds a sealed question to one node, so that it cannot be redirected to another.
func questionPurpose(nodeID string) string {
	return "question to " + nodeID
}

// answerPurpose binds a sealed answer to one question, so that an old answer cannot be replayed.
func answerPurpose(q question) string {
	return "answer to " + q.Nonce
}

func (c *Cluster) seal(message any, purpose string) (Envelope, error) {
	plain, err := strictjson.Marshal(message)
	if err != nil {
		return Envelope{}, err
	}
	return Envelope{Sealed: c.sealer.Seal(plain, purpose)}, nil
}

func (c *Cluster) unseal(e Envelope, purpose string, message any) error {
	plain, err := c.sealer.Open(e.Sealed, purpose)
	if err != nil {
		return err
	}
	return strictjson.UnmarshalOwn(plain, message)
}

// Answer reads this node's audit log for another node, which has authorized its own caller.
// c is nil on a server that is not part of a cluster, and then refuses every question.
func (c *Cluster) Answer(ctx context.Context, _ sts.Caller, e Envelope) (Envelope, error) {
	q, authentic := c.openQuestion(e)
	if !authentic {
		return Envelope{}, api.Errorf(api.Unauthenticated,
			"the question is not for this node from one of its cluster, or their clocks are minutes apart")
	}
	a, err := c.readLog(ctx, q)
	if err != nil {
		refusal, isRefusal := errors.AsType[*api.Error](err)
		if !isRefusal {
			return Envelope{}, err
		}
		a.Refusal = refusal
	}
	return c.seal(a, answerPurpose(q))
}

// openQuestion accepts only a question that a node of this cluster has recently sealed for this node.
func (c *Cluster) openQuestion(e Envelope) (q question, authentic bool) {
	if c == nil {
		return question{}, false
	}
	if err := c.unseal(e, questionPurpose(c.self.ID), &q); err != nil {
		return question{}, false
	}
	if c.now().Sub(q.Asked).Abs() > maxQuestionAge {
		return question{}, false
	}
	return q, true
}

func (c *Cluster) readLog(ctx context.Context, q question) (a answer, err error) {
	switch {
	case q.Scan != nil:
		a.Page, err = c.log.Scan(ctx, *q.Scan)
	case q.CountsSince != nil:
		a.Counts, err = c.log.Counts(ctx, *q.CountsSince, q.CountsOf)
	case q.Prove != "":
		a.Proof, err = c.log.Prove(ctx, q.Prove)
	default:
		a.Record, err = c.log.Find(ctx, q.Find)
	}
	return a, err
}

// A peer implements [audit.Source] by asking another node.
type peer struct {
	cluster *Cluster
	node    Node
}

func (p peer) ask(ctx context.Context, q question) (answer, error) {
	if !p.node.Live {
		return answer{}, errors.New("it is not running")
	}
	a, err := p.roundTrip(ctx, q)
	if err != nil {
		// The error is not wrapped, because its API code would pass for an answer of the other node's log.
		return answer{}, fmt.Errorf("it gave no answer: %s", err.Error())
	}
	if a.Refusal != nil {
		return a, a.Refusal
	}
	return a, nil
}

func (p peer) roundTrip(ctx context.Context, q question) (answer, error) {
	q.Nonce = rand.Text()
	q.Asked = p.cluster.now()
	request, err := p.cluster.seal(q, questionPurpose(p.node.ID))
	if err != nil {
		return answer{}, err
	}
	client, err := apiclient.New(p.node.URL, p.cluster.client, "")
	if err != nil {
		return answer{}, err
	}
	var response Envelope
	call := apiclient.Call{Method: http.MethodPost, Path: Path, Body: request, Into: &response}
	if err := client.Do(ctx, call); err != nil {
		return answer{}, err
	}
	var a answer
	if err := p.cluster.unseal(response, answerPurpose(q), &a); err != nil {
		return answer{}, err
	}
	return a, nil
}

func (p peer) Find(ctx context.Context, id string) (*sts.Record, error) {
	a, err := p.ask(ctx, question{Find: id})
	return a.Record, err
}

func (p peer) Prove(ctx context.Context, id string) (*audit.Proof, error) {
	a, err := p.ask(ctx, question{Prove: id})
	return a.Proof, err
}

func (p peer) Scan(ctx context.Context, scan audit.Scan) (*audit.Page, error) {
	a, err := p.ask(ctx, question{Scan: &scan})
	return a.Page, err
}

func (p peer) Counts(ctx context.Context, since time.Time, accounts []string) ([]audit.Count, error) {
	a, err := p.ask(ctx, question{CountsSince: &since, CountsOf: accounts})
	return a.Counts, err
}
