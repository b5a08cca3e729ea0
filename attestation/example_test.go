package attestation_test

import (
	"context"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func Example() {
	hardware := simulator.New()
	guest := testkit.Must(hardware.Launch(simulator.Spec{TEE: envelope.TDX, Debug: true}))
	token := testkit.Must(testkit.Must(guest.Evidence([64]byte{})).Token())

	// For real evidence, set CollateralDirs or Fetching instead.
	verifier, err := attestation.NewVerifier(attestation.Config{Simulator: hardware})
	if err != nil {
		panic(err)
	}
	result, err := verifier.Verify(context.Background(), token, attestation.Caller{})
	if err != nil {
		panic(err)
	}
	fmt.Println(result.Env.TEEType, result.Env.TCBStatus, result.Env.Risks)
	// Output: TDX UpToDate [debug simulated unfresh]
}
