# A resource policy for a KBS behind `vouchsafe kbs-proxy --mode forward`, if it
# has none yet. Vouchsafe has decided; this only stops the worst, should someone
# get round the proxy. It is for EAR tokens.
package policy

import rego.v1

default allow := false

allow if {
	count(input.submods) > 0
	every submod in input.submods {
		submod["ear.status"] in {"affirming", "warning", "none"}
		not submod["ear.veraison.annotated-evidence"].sample
	}
}
