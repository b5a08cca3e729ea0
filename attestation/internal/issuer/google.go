package issuer

import (
	"fmt"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

var googleTEEs = map[string]string{"GCP_INTEL_TDX": env.TypeTDX, "GCP_AMD_SEV": "SEV", "GCP_AMD_SEV_ES": "SEV-ES", "GCP_AMD_SEV_SNP": env.TypeSNP}

// google reads a token of Confidential Space.
func (r *reading) google(token node) {
	model, submods := token.at("hwmodel").text(), token.at("submods")
	if r.Env.TEEType = googleTEEs[model]; r.Env.TEEType == "" {
		r.fail("it shows no TEE that is known: hwmodel is %.32q", model)
	}
	r.Nonces = token.at("eat_nonce").texts()
	r.debugStatus(token.at("dbgstat"))
	for _, tdx := range token.at("tdx").each() {
		r.tcb(tdx.at("gcp_attester_tcb_status"), nil)
	}
	// Any other system could write what it likes about its container.
	if system := token.at("swname").text(); system == "CONFIDENTIAL_SPACE" {
		r.Env.ImageDigest = submods.at("container", "image_digest").digest("image_digest")
	} else {
		r.warn("the guest runs %.32q, not a validated Confidential Space image", system)
	}
	if image := submods.at("confidential_space"); image.present() && !r.isDebug() && !slices.Contains(image.at("support_attributes").texts(), "STABLE") {
		r.warn("Google does not support the Confidential Space image as STABLE")
	}
	if secureBoot := token.at("secboot"); secureBoot.present() && !secureBoot.isTrue() {
		r.warn("the guest started without secure boot")
	}
	if gpus := submods.at("nvidia_gpu"); gpus.present() {
		if mode := gpus.at("cc_mode").text(); mode != "ON" {
			r.Raise(env.RiskDebug, fmt.Sprintf("the confidential mode of the GPU is %.16q", mode))
		}
		for i, gpu := range gpus.at("gpus").each() {
			r.device(fmt.Sprint("gpu", i), "nvidia", "", false, gpu)
		}
	}
}
