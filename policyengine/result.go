package policyengine

import (
	"errors"
	"fmt"
	"time"
)

// A Result is a policy's verdict on one input. The zero value does not allow.
type Result struct {
	Allowed bool
	// Denied is set when a Deny applied, rather than no Allow.
	Denied bool
	// Pinned is set when an Allow applied that says which workload it must be.
	Pinned bool
	// FirmwareOnly is set, in place of Pinned, when the pin covers only firmware that other workloads may share.
	FirmwareOnly bool
	// Unnamed is set when the request crosses the [Boundary], and no Allow that applied names the other account.
	Unnamed bool
	// Closed is set when the request would cross the [Boundary], and no Allow for it admits the other account.
	// That account must then learn nothing more, not even that there is a policy.
	Closed bool
	// Until is when the Allow that decided expires, if it does.
	Until time.Time
	// Statement names the statement that decided or, with no verdict, the first that failed with an error.
	Statement string
	// Err is that statement's error, if it had one.
	Err error
}

// Reason gives the verdict in a sentence. It may quote the policy and the input.
func (r Result) Reason() string {
	switch {
	case r.Allowed:
		return r.Statement + " allows"
	case errors.Is(r.Err, errHidden):
		return fmt.Sprintf("the outcome of %s is not shown, because it reads another account's values", r.Statement)
	case r.Denied && r.Err != nil:
		return fmt.Sprintf("%s denies, as it could not be evaluated: %v", r.Statement, r.Err)
	case r.Denied:
		return r.Statement + " denies"
	case r.Err != nil:
		return fmt.Sprintf("no statement allows; %s could not be evaluated: %v", r.Statement, r.Err)
	default:
		return "no statement allows"
	}
}
