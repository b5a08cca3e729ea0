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

// An Envelope holds a question, or its answer.
type Envelope struct {
	Sealed []byte `json:"sealed"`
}

// A question has one of Find, Prove, Scan and CountsSince.
type question struct {
	Nonce       string
	Asked       time.Time
	Find, Prove string
	Scan        *audit.Scan
	CountsSince *time.Time
	// CountsOf narrows CountsSince to some accounts.
	CountsOf []string
}

type answer struct {
	Refusal *api.Error
	Record  *sts.Record
	Proof   *audit.Proof
	Page    *audit.Page
	Counts  []audit.Count
}

// questionLife bounds for how long a question that was overheard can be put again. Its answer stays sealed.
const questionLife = 5 * time.Minute

func (c *Cluster) wrap(v any, purpose string) (Envelope, error) {
	plain, err := strictjson.Marshal(v)
	return Envelope{c.sealer.Seal(plain, purpose)}, err
}

func (c *Cluster) unwrap(e Envelope, purpose string, into any) error {
	plain, err := c.sealer.Open(e.Sealed, purpose)
	if err != nil {
		return err
	}
	return strictjson.UnmarshalOwn(plain, into)
}

// Answer reads this node's log for another, which has authorized its own caller. c is nil on a server that stands alone.
func (c *Cluster) Answer(ctx context.Context, _ sts.Caller, e Envelope) (Envelope, error) {
	var q question
	if c == nil || c.unwrap(e, "question to "+c.self.ID, &q) != nil || c.now().Sub(q.Asked).Abs() > questionLife {
		return Envelope{}, api.Errorf(api.Unauthenticated, "the question is not for this node from one of its cluster, or their clocks are minutes apart")
	}
	var a answer
	var err error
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
	if a.Refusal, _ = errors.AsType[*api.Error](err); err != nil && a.Refusal == nil {
		return Envelope{}, err
	}
	return c.wrap(a, "answer to "+q.Nonce)
}

// A peer implements [audit.Source] by asking another node.
type peer struct {
	*Cluster
	node Node
}

func (p peer) ask(ctx context.Context, q question) (a answer, err error) {
	if !p.node.Live {
		return a, errors.New("it is not running")
	}
	q.Nonce, q.Asked = rand.Text(), p.now()
	sent, errWrap := p.wrap(q, "question to "+p.node.ID)
	client, err := apiclient.New(p.node.URL, p.client, "")
	var got Envelope
	if err = errors.Join(errWrap, err); err == nil {
		err = client.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: Path, Body: sent, Into: &got})
	}
	if err == nil {
		err = p.unwrap(got, "answer to "+q.Nonce, &a)
	}
	if err != nil {
		return a, fmt.Errorf("it gave no answer: %s", err.Error()) // without a code, which would pass for the log's own
	} else if a.Refusal != nil {
		return a, a.Refusal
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
