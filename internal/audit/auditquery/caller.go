package auditquery

import (
	"cmp"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// callersRequest returns the request for the right that a record's caller needed, if that has no record of its own.
// Those are a service's right to ask for a decision, and the right to each change in a manifest.
func (c *comparison) callersRequest(r *sts.Record, brokersSignIn bool) *sts.Record {
	if r.CallerTokenID == "" {
		return nil
	}
	request := &sts.Record{
		Time:      r.Time,
		Kind:      sts.KindAuthorize,
		SourceIP:  r.SourceIP,
		Account:   r.CallerAccount,
		Principal: r.Caller,
		Role:      r.CallerRole,
		Allowed:   true,
		Revision:  cmp.Or(r.Revision, 1),
		Session: &sts.SessionFacts{
			Audience:      api.IAM,
			IssuedAt:      r.Time,
			SourceIP:      r.SourceIP,
			Authenticated: true,
			Unscoped:      true,
		},
	}
	switch {
	case r.Kind == "change" && r.Allowed:
		object := r.Before
		if object == nil {
			object = r.After
		}
		request.Action = r.Action
		request.Resource = r.Resource
		request.About = r.About
		request.Facts = recordedFacts(object)
	case r.Kind == sts.KindEvaluate && r.Session != nil && r.Session.Unscoped:
		c.setEvaluateTarget(request, sts.ActionEvaluatePrincipal, r.Resource)
	case r.Kind == sts.KindEvaluate && brokersSignIn:
		c.setEvaluateTarget(request, sts.ActionEvaluate, r.Resource)
	default:
		return nil
	}
	return request
}

// setEvaluateTarget turns request into a service's request for the right to ask about a resource.
func (c *comparison) setEvaluateTarget(request *sts.Record, action, resource string) {
	target := sts.Target{ARN: sts.ObjectARN("", "service", "evaluate")}
	name, err := arn.Parse(resource)
	if err == nil {
		objects, _ := c.draft.Lookup(sts.Query{Resource: resource})
		target = sts.ResourceTarget(name, objects.Resource)
	}
	request.Action = action
	request.Resource = target.ARN.String()
	request.About = target.About
	if target.Facts != nil {
		facts := *target.Facts
		facts.Policy = nil
		request.Facts = &facts
	}
}

// compareCaller replays what callersRequest returned.
// That was allowed, so a denial as things are shows that the rebuilt request lacks something.
func (c *comparison) compareCaller(request *sts.Record) outcome {
	result := c.compare(request)
	if result.gap != "" || result.before == "" {
		return result
	}
	current, drafted := c.scenarios(request)
	if c.affects(request, current.objects, drafted.objects) {
		return outcome{gap: gapCaller}
	}
	return outcome{skipped: true}
}
