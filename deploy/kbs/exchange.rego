# The resource policy of a KBS behind `vouchsafe kbs-proxy --mode exchange`:
# a token gets the one resource that it names.
package policy

import rego.v1

default allow := false

# Trustee 0.17 and later.
allow if {
	data.plugin == "resource"
	concat("/", data["resource-path"]) == input.kbs_resource
}

# OpenAnolis, and Trustee 0.11 to 0.16.
allow if data["resource-path"] == concat("/", ["resource", input.kbs_resource])
