package simulator_test

import (
	"context"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func Example() {
	hardware := simulator.New() // or Open, for the one of a server with --dev
	guest, err := hardware.Launch(simulator.Spec{TEE: envelope.TDX, Measurement: [48]byte{0x12}, Outdated: true})
	if err != nil {
		panic(err)
	}
	evidence, err := guest.Evidence([64]byte{})
	if err != nil {
		panic(err)
	}

	verifier := testkit.Must(attestation.NewVerifier(attestation.Config{Simulator: hardware}))
	token := testkit.Must(evidence.Token())
	claims := testkit.Must(verifier.Verify(context.Background(), token, attestation.Caller{})).Env
	fmt.Println(claims.Measurement[:4], claims.TCBStatus)
	// Output: 1200 OutOfDate
}
