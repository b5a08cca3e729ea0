package kbshook_test

import (
	"context"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func ExampleClient_Evaluate() {
	vouchsafe, stop := servertest.ForExample()
	defer stop()
	token := vouchsafe.Session() // which a guest brings

	authorizer, err := kbshook.NewClient(kbshook.Config{URL: vouchsafe.URL})
	if err != nil {
		panic(err)
	}
	for _, key := range []string{"arn:trustee::acme:kbs/key/model", "arn:trustee::other:kbs/key/model"} {
		request := api.EvaluateRequest{Token: token, Action: kbshook.GetKey, Resource: key}
		decision, err := authorizer.Evaluate(context.Background(), request)
		fmt.Printf("%v %q %v\n", decision.Allowed, decision.Code, err)
	}
	// Output:
	// true "" <nil>
	// false "cross_account_denied" <nil>
}
