package issuer

import (
	"fmt"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// googleTEEs maps Google's "hwmodel" to our TEE types.
var googleTEEs = map[string]string{
	"GCP_INTEL_TDX":   env.TypeTDX,
	"GCP_AMD_SEV":     "SEV",
	"GCP_AMD_SEV_ES":  "SEV-ES",
	"GCP_AMD_SEV_SNP": env.TypeSNP,
}

// readGoogle reads a token of Confidential Space.
func (r *reader) readGoogle(token node) {
	model := token.at("hwmodel").text()
	r.Env.TEEType = googleTEEs[model]
	if r.Env.TEEType == "" {
		r.fail("it shows no TEE that is known: hwmodel is %.32q", model)
	}
	r.Nonces = token.at("eat_nonce").texts()
	r.readDebugStatus(token.at("dbgstat"))
	for _, platform := range token.at("tdx").elements() {
		r.readTCB(platform.at("gcp_attester_tcb_status"), nil)
	}
	r.readGoogleImage(token)
	if token.at("secboot").isFalse() {
		r.warn("the guest started without secure boot")
	}
	r.readGoogleGPUs(token.at("submods", "nvidia_gpu"))
}

func (r *reader) readGoogleImage(token node) {
	// Any other system could write what it likes about its container.
	system := token.at("swname").text()
	if system == "CONFIDENTIAL_SPACE" {
		r.Env.ImageDigest = token.at("submods", "container", "image_digest").digest("image_digest")
	} else {
		r.warn("the guest runs %.32q, not a validated Confidential Space image", system)
	}
	image := token.at("submods", "confidential_space")
	if !image.present() || r.isDebug() { // a debug image has raised its own risk
		return
	}
	if !slices.Contains(image.at("support_attributes").texts(), "STABLE") {
		r.warn("Google does not support the Confidential Space image as STABLE")
	}
}

func (r *reader) readGoogleGPUs(gpus node) {
	if !gpus.present() {
		return
	}
	if mode := gpus.at("cc_mode").text(); mode != "ON" {
		r.Raise(env.RiskDebug, fmt.Sprintf("the confidential mode of the GPU is %.16q", mode))
	}
	for i, gpu := range gpus.at("gpus").elements() {
		r.addDevice(device{name: fmt.Sprint("gpu", i), kind: kindNVIDIA, claims: gpu})
	}
}
