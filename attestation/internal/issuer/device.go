package issuer

import (
	"fmt"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

const kindNVIDIA = "nvidia"

// nvidiaCheckSuffixes end the names of NVIDIA's claims that are true for a healthy device.
var nvidiaCheckSuffixes = []string{
	"-att-result", "-available", "-check", "-fetched", "-match", "-no-conflict", "-parsed",
	"-response-valid", "-validated", "-verified",
}

// A device is a GPU or the like, as a token describes it.
type device struct {
	name   string
	kind   string
	status string // the service's verdict, if it gives one
	bound  bool   // its evidence has the guest's own nonce and key
	claims node   // flat
}

// addDevice raises a device's risks and adds it to [env.Env.Devices].
// Its texts are truncated, because they go into every token and audit record.
func (r *reader) addDevice(d device) {
	if d.kind == "sampledevice" || d.kind == "sample" {
		r.Raise(env.RiskSimulated, "a sample device needs no hardware")
	}
	r.checkDevice(d.name, d.claims)

	fields := map[string]any{
		"name":  fmt.Sprintf("%.32s", d.name),
		"type":  fmt.Sprintf("%.32s", d.kind),
		"bound": d.bound,
	}
	setText := func(name, value string) {
		if value != "" {
			fields[name] = fmt.Sprintf("%.64s", value)
		}
	}
	setText("status", d.status)
	setText("model", d.claims.at("hwmodel").text())
	setText("driver_version", d.claims.at("x-nvidia-gpu-driver-version").or(d.claims.at("driver_version")).text())
	setText("vbios_version", d.claims.at("x-nvidia-gpu-vbios-version").or(d.claims.at("vbios_version")).text())
	if debugStatus := d.claims.at("dbgstat"); debugStatus.present() {
		fields["debug"] = allowsDebugging(debugStatus)
	}
	r.Env.Devices = append(r.Env.Devices, fields)
}

// checkDevice raises the risks in a device's flat claims.
func (r *reader) checkDevice(name string, claims node) {
	if allowsDebugging(claims.at("dbgstat")) {
		r.Raise(env.RiskDebug, fmt.Sprintf("the device %.32q has debugging on", name))
	}
	// The first failure is enough. NVIDIA has dozens of checks, and they tend to fail together.
	for _, path := range claims.names() {
		claim := claims.at(path)
		if showsFailure(path, claim) {
			r.warn("%.120s is %.32q for the device %.32q", path, fmt.Sprint(claim.value), name)
			return
		}
	}
}

// showsFailure reports whether one of NVIDIA's claims, at a dotted path, says that a check failed.
func showsFailure(path string, claim node) bool {
	name := path[strings.LastIndex(path, ".")+1:]
	switch {
	case !claim.present():
		return false
	case isNVIDIACheck(name), name == "secboot":
		return !claim.isTrue()
	case name == "measres":
		return claim.text() != "success" && claim.text() != "comparison-successful"
	case name == "x-nvidia-cert-status":
		return claim.text() != "valid"
	case name == "x-nvidia-cert-ocsp-status":
		return claim.text() != "good"
	case strings.HasPrefix(path, "x-nvidia-attestation-warning"):
		return claim.value != false && claim.value != ""
	default:
		return false
	}
}

func isNVIDIACheck(name string) bool {
	endsName := func(suffix string) bool { return strings.HasSuffix(name, suffix) }
	return strings.HasPrefix(name, "x-nvidia-") && slices.ContainsFunc(nvidiaCheckSuffixes, endsName)
}
