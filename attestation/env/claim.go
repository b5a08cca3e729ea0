package env

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// A Kind is the type of a claim's value.
type Kind int

// The kinds of claim, each with the Go type that [Claim.Value] gives for it.
const (
	String  Kind = iota + 1 // string
	Bool                    // bool
	Number                  // int64
	Time                    // time.Time
	Strings                 // []any of strings
	Objects                 // []any of map[string]any
	Object                  // map[string]any
)

// A Claim describes one path in [Env], such as "tdx.rtmr0".
type Claim struct {
	path     string
	kind     Kind
	spelling spelling // nil for free text
	get      func(*Env) any
	set      func(*Env, any)
}

// Claims returns every claim, in the order in which people read them.
func Claims() []*Claim { return slices.Clone(claims) }

// Lookup returns the claim at path, or nil.
func Lookup(path string) *Claim { return claimsByPath[path] }

// Path returns the claim's name, without "env.".
func (c *Claim) Path() string { return c.path }

// Kind returns the type of the claim's value.
func (c *Claim) Kind() Kind { return c.kind }

// Value returns the claim's value in e, or nil if it is absent or e is nil.
func (c *Claim) Value(e *Env) any {
	if e == nil {
		return nil
	}
	return c.get(e)
}

var claims = slices.Concat([]*Claim{
	text("tee_type", teeTypes{}, func(e *Env) *string { return &e.TEEType }),
	text("measurement", digest{48, 32}, func(e *Env) *string { return &e.Measurement }),
	text("init_data", digest{48, 32}, func(e *Env) *string { return &e.InitData }),
	text("report_data", digest{64, 48, 32}, func(e *Env) *string { return &e.ReportData }),
	text("image_digest", imageDigest{}, func(e *Env) *string { return &e.ImageDigest }),
	optional("debug", Bool, func(e *Env) **bool { return &e.Debug }),
	text("tcb_status", names(tcbStatuses), func(e *Env) *string { return &e.TCBStatus }),
	list("advisory_ids", Strings, upperCase{}, func(e *Env) *[]string { return &e.AdvisoryIDs }),
	text("platform_id", digest{16, 64}, func(e *Env) *string { return &e.PlatformID }),
	text("owner", nil, func(e *Env) *string { return &e.Owner }),
	text("source", names{SourceEvidence, SourceIssuer, SourceAsserted}, func(e *Env) *string { return &e.Source }),
	text("issuer", nil, func(e *Env) *string { return &e.Issuer }),
	optional("shared_firmware", Bool, func(e *Env) **bool { return &e.SharedFirmware }),
	attestedAt(),
	riskList(),

	optional("tdx.version", Number, func(e *Env) **int64 { return &e.TDX.Version }),
	text("tdx.rtmr0", digest{48}, func(e *Env) *string { return &e.TDX.RTMR0 }),
	text("tdx.rtmr1", digest{48}, func(e *Env) *string { return &e.TDX.RTMR1 }),
	text("tdx.rtmr2", digest{48}, func(e *Env) *string { return &e.TDX.RTMR2 }),
	text("tdx.rtmr3", digest{48}, func(e *Env) *string { return &e.TDX.RTMR3 }),
	text("tdx.mr_config_id", digest{48}, func(e *Env) *string { return &e.TDX.MRConfigID }),
	text("tdx.mr_owner", digest{48}, func(e *Env) *string { return &e.TDX.MROwner }),
	text("tdx.mr_owner_config", digest{48}, func(e *Env) *string { return &e.TDX.MROwnerConfig }),
	text("tdx.mr_seam", digest{48}, func(e *Env) *string { return &e.TDX.MRSeam }),
	text("tdx.td_attributes", digest{8}, func(e *Env) *string { return &e.TDX.TDAttributes }),
	text("tdx.xfam", digest{8}, func(e *Env) *string { return &e.TDX.XFAM }),
	text("tdx.tee_tcb_svn", digest{16}, func(e *Env) *string { return &e.TDX.TEETCBSVN }),
	text("tdx.fmspc", digest{6}, func(e *Env) *string { return &e.TDX.FMSPC }),

	optional("snp.version", Number, func(e *Env) **int64 { return &e.SNP.Version }),
	text("snp.host_data", digest{32}, func(e *Env) *string { return &e.SNP.HostData }),
	text("snp.chip_id", digest{64}, func(e *Env) *string { return &e.SNP.ChipID }),
	optional("snp.guest_svn", Number, func(e *Env) **int64 { return &e.SNP.GuestSVN }),
	optional("snp.vmpl", Number, func(e *Env) **int64 { return &e.SNP.VMPL }),
	text("snp.policy", hexNumber{}, func(e *Env) *string { return &e.SNP.Policy }),
	text("snp.product", names{"Milan", "Genoa", "Turin"}, func(e *Env) *string { return &e.SNP.Product }),
	text("snp.signer", names{"vcek", "vlek"}, func(e *Env) *string { return &e.SNP.Signer }),
	optional("snp.reported_tcb.bootloader", Number, func(e *Env) **int64 { return &e.SNP.ReportedTCB.Bootloader }),
	optional("snp.reported_tcb.tee", Number, func(e *Env) **int64 { return &e.SNP.ReportedTCB.TEE }),
	optional("snp.reported_tcb.snp", Number, func(e *Env) **int64 { return &e.SNP.ReportedTCB.SNP }),
	optional("snp.reported_tcb.microcode", Number, func(e *Env) **int64 { return &e.SNP.ReportedTCB.Microcode }),
	optional("snp.reported_tcb.fmc", Number, func(e *Env) **int64 { return &e.SNP.ReportedTCB.FMC }),
}, pcrs(), []*Claim{
	text("boot.kernel", digest{48}, func(e *Env) *string { return &e.Boot.Kernel }),
	text("boot.initrd", digest{48}, func(e *Env) *string { return &e.Boot.Initrd }),
	text("boot.cmdline", nil, func(e *Env) *string { return &e.Boot.Cmdline }),
	list("devices", Objects, nil, func(e *Env) *[]map[string]any { return &e.Devices }),
	extras(),
})

var claimsByPath = func() map[string]*Claim {
	byPath := map[string]*Claim{}
	for _, c := range claims {
		byPath[c.path] = c
	}
	return byPath
}()

// The constructors' setters take a value that [Claim.Parse] has returned.

func text(path string, s spelling, field func(*Env) *string) *Claim {
	return &Claim{path, String, s,
		func(e *Env) any { return unlessEmpty(*field(e)) },
		func(e *Env, v any) { *field(e) = v.(string) }}
}

func unlessEmpty(s string) any {
	if s == "" {
		return nil
	}
	return s
}

func optional[T any](path string, kind Kind, field func(*Env) **T) *Claim {
	return &Claim{path, kind, nil,
		func(e *Env) any {
			if p := *field(e); p != nil {
				return *p
			}
			return nil
		},
		func(e *Env, v any) { *field(e) = new(v.(T)) }}
}

func list[T any](path string, kind Kind, s spelling, field func(*Env) *[]T) *Claim {
	return &Claim{path, kind, s,
		func(e *Env) any { return untyped(*field(e), func(v T) any { return v }) },
		func(e *Env, v any) {
			*field(e) = []T{}
			for _, element := range v.([]any) {
				*field(e) = append(*field(e), element.(T))
			}
		}}
}

func untyped[T any](list []T, convert func(T) any) any {
	if list == nil {
		return nil
	}
	values := make([]any, len(list))
	for i, element := range list {
		values[i] = convert(element)
	}
	return values
}

func riskList() *Claim {
	inEnv := slices.DeleteFunc(riskNames(), func(name string) bool { return Risk(name) == RiskUnpinned || Risk(name) == RiskPlaintext })
	return &Claim{"risks", Strings, names(inEnv),
		func(e *Env) any { return untyped(e.Risks, func(r Risk) any { return string(r) }) },
		func(e *Env, v any) {
			e.Risks = []Risk{}
			for _, name := range v.([]any) {
				e.AddRisk(Risk(name.(string)))
			}
		}}
}

func attestedAt() *Claim {
	return &Claim{"attested_at", Time, nil,
		func(e *Env) any {
			if e.AttestedAt.IsZero() {
				return nil
			}
			return e.AttestedAt
		},
		func(e *Env, v any) { e.AttestedAt = v.(time.Time) }}
}

func pcrs() []*Claim {
	var all []*Claim
	for i := range 24 {
		name := fmt.Sprint("pcr", i)
		all = append(all, &Claim{"tpm." + name, String, digest{32, 48},
			func(e *Env) any { return unlessEmpty(e.TPM[name]) },
			func(e *Env, v any) {
				if e.TPM == nil {
					e.TPM = map[string]string{}
				}
				e.TPM[name] = v.(string)
			}})
	}
	return all
}

func extras() *Claim {
	return &Claim{"claims", Object, nil,
		func(e *Env) any {
			if e.Claims == nil {
				return nil
			}
			return e.Claims
		},
		func(e *Env, v any) { e.Claims = v.(map[string]any) }}
}

// Parse checks a decoded JSON value against the claim's kind, and returns it
// as [Claim.Value] would. A digest may have any length.
func (c *Claim) Parse(v any) (any, error) {
	switch c.kind {
	case Strings, Objects:
		elements, ok := v.([]any)
		if !ok {
			return nil, fmt.Errorf("%s must be a list", c.path)
		}
		element := Claim{path: "each of " + c.path, kind: String, spelling: c.spelling}
		if c.kind == Objects {
			element.kind = Object
		}
		parsed := make([]any, len(elements))
		for i := range elements {
			var err error
			if parsed[i], err = element.Parse(elements[i]); err != nil {
				return nil, err
			}
		}
		return parsed, nil
	case Bool:
		return as[bool](c, v, "true or false")
	case Number:
		if f, ok := v.(float64); ok && f == math.Trunc(f) && math.Abs(f) < 1<<53 {
			v = int64(f)
		}
		return as[int64](c, v, "a whole number")
	case Object:
		return as[map[string]any](c, v, "an object")
	case Time:
		s, _ := v.(string)
		t, err := time.Parse(time.RFC3339, s)
		if err != nil {
			return nil, fmt.Errorf("%s must be a time such as 2027-06-01T00:00:00Z", c.path)
		}
		return t.UTC(), nil
	default:
		s, ok := v.(string)
		if !ok {
			return nil, fmt.Errorf("%s must be a string", c.path)
		}
		s, err := c.Spell(s)
		if err != nil && !isLengthError(err) {
			return nil, err
		}
		return s, nil
	}
}

func as[T any](c *Claim, v any, wanted string) (any, error) {
	if _, ok := v.(T); !ok {
		return nil, fmt.Errorf("%s must be %s", c.path, wanted)
	}
	return v, nil
}

// FromClaims builds an Env from a decoded JSON object whose values are spelled
// as people paste them. What has no field of its own goes into [Env.Claims].
func FromClaims(object map[string]any) (*Env, error) {
	e := new(Env)
	rest, err := e.take("", object)
	if err != nil {
		return nil, err
	}
	for name, value := range e.Claims {
		if _, twice := rest[name]; twice {
			return nil, fmt.Errorf("%.64q is given both beside claims and in it", name)
		}
		rest[name] = value
	}
	if len(rest) > 0 {
		e.Claims = rest
	}
	return e, nil
}

// take sets the claims that object has under prefix, and returns the others.
func (e *Env) take(prefix string, object map[string]any) (map[string]any, error) {
	rest := map[string]any{}
	for name, value := range object {
		path := prefix + name
		claim, isGroup := Lookup(path), IsGroup(path)
		switch {
		case claim == nil && !isGroup:
			rest[name] = value
		case strings.Contains(name, "."):
			// Kept among the extras, it would look asserted but be invisible to policies.
			return nil, fmt.Errorf("write %s as nested objects, not with a dot in its name", path)
		case value == nil:
		case isGroup:
			members, ok := value.(map[string]any)
			if !ok {
				return nil, fmt.Errorf("%s must be an object", path)
			}
			unknown, err := e.take(path+".", members)
			if err != nil {
				return nil, err
			}
			if len(unknown) > 0 {
				rest[name] = unknown
			}
		default:
			parsed, err := claim.Parse(value)
			if err != nil {
				return nil, err
			}
			claim.set(e, parsed)
		}
	}
	return rest, nil
}

// IsGroup reports whether path, such as "tdx", has claims below it.
func IsGroup(path string) bool {
	return slices.ContainsFunc(claims, func(c *Claim) bool {
		return len(c.path) > len(path) && c.path[len(path)] == '.' && strings.HasPrefix(c.path, path)
	})
}
