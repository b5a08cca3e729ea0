package api_test

import (
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func ExampleCodeOf() {
	err := fmt.Errorf("getting the key: %w", api.Errorf(api.TrustDenied, "the role does not admit this guest"))
	fmt.Println(api.CodeOf(err))
	// Output: trust_denied
}
