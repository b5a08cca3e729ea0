package arn_test

import (
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/arn"
)

func Example() {
	name, err := arn.Parse("arn:trustee::acme:kbs/key/model")
	if err != nil {
		panic(err)
	}
	ownKeys, err := arn.ParsePattern("arn:trustee::${principal.account}:kbs/key/*")
	if err != nil {
		panic(err)
	}
	fmt.Println(name.Account, name.Type, name.Name)
	fmt.Println(ownKeys.Match(name.String(), "acme"), ownKeys.Match(name.String(), "*"))
	// Output:
	// acme kbs/key model
	// true false
}
