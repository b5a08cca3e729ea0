package policyengine_test

import (
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

func Example() {
	policy, err := policyengine.Compile([]byte(`"env.debug != true"`), policyengine.Options{Kind: policyengine.Access})
	if err != nil {
		panic(err)
	}
	for _, claims := range []*env.Env{{Debug: new(false)}, {Debug: new(true)}, {}} {
		in := &policyengine.Input{Env: claims, Request: policyengine.Request{Action: "kbs:GetKey"}}
		result := policy.Evaluate(in)
		fmt.Println(result.Allowed, result.Err)
	}
	// Output:
	// true <nil>
	// false <nil>
	// false env.debug is absent
}
