package envelope_test

import (
	"crypto/sha512"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
)

func ExampleBind() {
	binding, err := envelope.Bind([]byte(`{ "nonce": "from /sts/challenge" }`))
	if err != nil {
		panic(err)
	}
	reportData := binding.ReportData() // for the hardware to sign
	fmt.Println([48]byte(reportData[:48]) == sha512.Sum384([]byte(`{"nonce":"from /sts/challenge"}`)))
	// Output: true
}
