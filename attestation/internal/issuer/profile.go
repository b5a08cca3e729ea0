package issuer

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// A profile is the format of one attestation service's tokens.
type profile struct {
	// read builds the claims from a token whose signature, audience and times are verified. It must set the TEE
	// type. If the token names the service's policy, it must pass that to [reader.checkPolicies].
	read func(r *reader, token node)
	// whyNoPolicyIDs is set if the tokens name no policy. Setting policy_ids is then an error, with this reason.
	whyNoPolicyIDs string
}

// profiles is the table of token formats, by the name that an issuer's "profile" has in the configuration.
var profiles = map[string]profile{
	"trustee-ear":    {read: (*reader).readTrusteeEAR},
	"trustee-simple": {read: (*reader).readTrusteeSimple},
	"intel":          {read: (*reader).readIntel},
	"azure":          {read: (*reader).readAzure},
	"google":         {read: (*reader).readGoogle, whyNoPolicyIDs: "Google's tokens name no policy"},
}

// errOtherProfile lets a token go on to another issuer that has the same keys.
var errOtherProfile = errors.New("the issuer has another profile")

func findProfile(name string) (profile, error) {
	p, known := profiles[name]
	if !known {
		names := slices.Sorted(maps.Keys(profiles))
		return profile{}, fmt.Errorf("unknown profile %q%s", name, suggest.HintOrList(name, names))
	}
	return p, nil
}
