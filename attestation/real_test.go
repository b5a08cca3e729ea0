package attestation_test

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A realCase is evidence from real hardware, with the claims that an independent parser read from it.
type realCase struct {
	dir        string
	TEE        string         `json:"tee"`
	VerifyAt   time.Time      `json:"verify_at"`
	ValidUntil time.Time      `json:"valid_until"`
	Verifies   bool           `json:"verifies"`
	Expected   map[string]any `json:"expected"`
}

func loadCase(tb testing.TB, name string) realCase {
	c := realCase{dir: Shared(tb, "evidence", name)}
	NoError(tb, strictjson.Unmarshal(c.file("case.json"), &c))
	return c
}

// file returns nil for a file that the case does not have.
func (c realCase) file(name string) []byte {
	data, _ := os.ReadFile(filepath.Join(c.dir, name))
	return data
}

func (c realCase) bare() []byte { return append(c.file("quote.bin"), c.file("report.bin")...) }

func (c realCase) attachments() attestation.Attachments {
	return attestation.Attachments{Certificate: append(c.file("vcek.der"), c.file("vlek.der")...)}
}

func (c realCase) config() attestation.Config {
	config := attestation.Config{VerifyAt: c.VerifyAt, Log: slog.New(slog.DiscardHandler)}
	if c.file("collateral/tcb_info.json") != nil {
		config.CollateralDirs = []string{filepath.Join(c.dir, "collateral")}
	}
	return config
}

func (c realCase) verify(tb testing.TB, config attestation.Config) (*attestation.Result, error) {
	return verifyFile(tb, newVerifier(config), c.bare(), c.attachments())
}

func verifyFile(
	tb testing.TB, v *attestation.Verifier, content []byte, attached attestation.Attachments,
) (*attestation.Result, error) {
	token, err := attestation.TokenFromFile(content, attached)
	if err != nil {
		return nil, err
	}
	return v.Verify(tb.Context(), token, attestation.Caller{})
}

func (c realCase) expectedRisks() []env.Risk {
	expected := []env.Risk{env.RiskUnfresh}
	if c.Expected["debug"] == true {
		expected = append(expected, env.RiskDebug)
	}
	switch c.Expected["tcb_status"] {
	case env.UpToDate:
		return expected
	case nil:
		return append(expected, env.RiskTCBUnchecked)
	default:
		return append(expected, env.RiskTCBOutdated)
	}
}

func TestRealEvidence(t *testing.T) {
	files := Must(filepath.Glob(filepath.Join(Shared(t, "evidence"), "*", "case.json")))
	if len(files) == 0 {
		t.Fatal("no cases")
	}
	for _, file := range files {
		c := loadCase(t, filepath.Base(filepath.Dir(file)))
		t.Run(filepath.Base(c.dir), func(t *testing.T) {
			result, err := c.verify(t, c.config())
			if !c.Verifies {
				WantError(t, err, "no TCB level matches the platform")
				return
			}
			wantRisks(t, result, err, c.expectedRisks()...)
			wantClaims(t, result.Env, strings.ToLower(result.Env.TEEType)+".", c.Expected)
			if _, hasCollateral := c.Expected["tcb_status"]; !hasCollateral {
				wantClaims(t, result.Env, "", object{"tcb_status": nil, "advisory_ids": nil})
			}
		})
	}
}

func TestEveryFormOfFileGivesTheSameClaims(t *testing.T) {
	c := loadCase(t, "snp-genoa-v3-json")
	v := newVerifier(c.config())
	report := c.bare()
	table := certificateTable(c.file("vcek.der"))
	wrapped := fmt.Appendf(nil, `{"tee": "snp", "evidence": %s}`, c.file("evidence.json"))
	for name, content := range map[string][]byte{
		"guest-components' JSON":  c.file("evidence.json"),
		"its older layout":        olderLayout(t, c.file("evidence.json")),
		"an envelope":             wrapped,
		"a token":                 []byte(base64.StdEncoding.EncodeToString(wrapped) + "\r\n"),
		"a report with its table": slices.Concat(report, table),
		"that in hex":             fmt.Appendf(nil, "%X\n%x\n", report, table),
	} {
		result, err := verifyFile(t, v, content, attestation.Attachments{})
		if err != nil || result.Env.Measurement != c.Expected["measurement"] {
			t.Errorf("%s: %v", name, err)
		}
	}

	_, err := verifyFile(t, v, report, attestation.Attachments{})
	WantError(t, err, "there is no VCEK for chip 371c55d6")
	config := c.config()
	config.CollateralDirs = []string{c.dir}
	_, err = verifyFile(t, newVerifier(config), report, attestation.Attachments{})
	NoError(t, err)
	_, err = verifyFile(t, v, append(report, "trailing bytes, which nobody signed"...), c.attachments())
	WantError(t, err, "not a certificate table")
}

// certificateTable returns a host's table with one entry, the empty entry that ends it, and the VCEK.
func certificateTable(vcek []byte) []byte {
	const entrySize = 24
	entry := Must(hex.DecodeString("63da758de6644564adc5f4b93be8accd"))
	entry = binary.LittleEndian.AppendUint32(entry, 2*entrySize)
	entry = binary.LittleEndian.AppendUint32(entry, uint32(len(vcek)))
	return slices.Concat(entry, make([]byte, entrySize), vcek)
}

// olderLayout rewrites SNP evidence as guest-components up to 0.13 sends it.
func olderLayout(t *testing.T, evidence []byte) []byte {
	var e map[string]any
	NoError(t, json.Unmarshal(evidence, &e))
	r := e["attestation_report"].(map[string]any)
	r["_author_key_en"] = r["key_info"]
	cpuid := []any{r["cpuid_fam_id"], r["cpuid_mod_id"], r["cpuid_step"]}
	r["_reserved_1"] = slices.Concat(cpuid, slices.Repeat([]any{0}, 21))
	for _, firmware := range []string{"current", "committed"} {
		for part, number := range r[firmware].(map[string]any) {
			r[firmware+"_"+part] = number
		}
	}
	for _, newer := range []string{"key_info", "cpuid_fam_id", "cpuid_mod_id", "cpuid_step", "current", "committed"} {
		delete(r, newer)
	}
	return Must(json.Marshal(e))
}

// Bytes 1219 of the first quote, and 705 and 1289 of the second, make go-tdx-guest panic.
func TestDamagedRealEvidenceIsRefused(t *testing.T) {
	Slow(t)
	// Anything after these lengths is padding, which is not signed.
	signedEnds := map[string]int{"tdx-v4-uptodate": 4936, "tdx-v5-uptodate": 5006, "snp-turin-v5-vcek": 1184}
	for name, signedEnd := range signedEnds {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := loadCase(t, name)
			v := newVerifier(c.config())
			good := c.bare()
			_, err := verifyFile(t, v, good, c.attachments()) // what is cached now must not help the damaged ones
			NoError(t, err)
			offsets := []int{705, 1219 % signedEnd, 1289 % signedEnd, signedEnd - 1}
			for i := 0; i < signedEnd; i += 7 {
				offsets = append(offsets, i)
			}
			for _, i := range offsets {
				damaged := slices.Clone(good)
				damaged[i] ^= 0xff
				for what, content := range map[string][]byte{"inverted": damaged, "cut off": good[:i]} {
					_, err := verifyFile(t, v, content, c.attachments())
					if !errors.Is(err, attestation.ErrInvalid) && !errors.Is(err, attestation.ErrMalformed) {
						t.Fatalf("byte %d %s: got %v", i, what, err)
					}
				}
			}
		})
	}
}

func TestCollateralIsTakenOnlyAsSigned(t *testing.T) {
	c := loadCase(t, "tdx-v4-platform-outofdate")
	genuine := c.file("collateral/tcb_info.json")
	var parts struct{ TCBInfo json.RawMessage }
	NoError(t, json.Unmarshal(genuine, &parts))
	flattering := bytes.ReplaceAll(parts.TCBInfo, []byte(`"OutOfDate"`), []byte(`"UpToDate"`))
	withField := func(name string) []byte {
		return fmt.Appendf(nil, `%s,%q:%s}`, bytes.TrimSuffix(bytes.TrimSpace(genuine), []byte("}")), name, flattering)
	}
	for name, tc := range map[string]struct {
		tcbInfo []byte
		risk    env.Risk
		logged  string
	}{
		"an unsigned field in another case": {tcbInfo: withField("TCBINFO"), risk: env.RiskTCBOutdated},
		"a second field": {
			tcbInfo: withField("tcbInfo"),
			risk:    env.RiskTCBUnchecked,
			logged:  "duplicate",
		},
		"edited": {
			tcbInfo: bytes.Replace(genuine, parts.TCBInfo, flattering, 1),
			risk:    env.RiskTCBUnchecked,
			logged:  "no TCB signing certificate",
		},
	} {
		t.Run(name, func(t *testing.T) {
			var log bytes.Buffer
			result, err := c.verify(t, attestation.Config{
				VerifyAt:       c.VerifyAt,
				CollateralDirs: []string{c.collateralWith(t, tc.tcbInfo)},
				Log:            slog.New(slog.NewTextHandler(&log, nil)),
			})
			wantRisks(t, result, err, tc.risk, env.RiskUnfresh)
			if result.Env.TCBStatus == env.UpToDate {
				t.Error("unsigned TCB info made the platform up to date")
			}
			if !strings.Contains(log.String(), tc.logged) {
				t.Errorf("the log is %q, want %q in it", &log, tc.logged)
			}
		})
	}
}

// collateralWith returns a folder with the case's collateral and other TCB info. The files
// get numbers for names, and PEM gets blank lines, because neither may matter.
func (c realCase) collateralWith(t *testing.T, tcbInfo []byte) string {
	dir := t.TempDir()
	for i, file := range Must(os.ReadDir(filepath.Join(c.dir, "collateral"))) {
		content := c.file("collateral/" + file.Name())
		if file.Name() == "tcb_info.json" {
			content = tcbInfo
		}
		if strings.HasSuffix(file.Name(), ".pem") {
			content = append(content, "\n\n"...)
		}
		NoError(t, os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), content, 0o600))
	}
	return dir
}

func TestRealEvidenceAtOtherTimes(t *testing.T) {
	c := loadCase(t, "tdx-v4-uptodate")
	for at, cause := range map[time.Time]string{
		c.ValidUntil.Add(time.Second): "expired on 2025-07-19",
		c.VerifyAt.AddDate(0, 0, -30): "there is no TCB info for FMSPC b0c06f000000", // not yet issued
	} {
		config := c.config()
		config.VerifyAt = at
		result, err := c.verify(t, config)
		wantRisks(t, result, err, env.RiskTCBUnchecked, env.RiskUnfresh)
		if got := result.Causes[env.RiskTCBUnchecked]; result.Env.TCBStatus != "" || !strings.Contains(got, cause) {
			t.Errorf("at %v: status %q because %q", at, result.Env.TCBStatus, got)
		}
	}

	c = loadCase(t, "snp-milan-v3-vlek")
	_, err := c.verify(t, attestation.Config{VerifyAt: c.ValidUntil.Add(time.Second)})
	WantError(t, err, `"SEV-VLEK" expired on 2025-12-10`)
}

func TestRealSNPAgainstAMinimum(t *testing.T) {
	c := loadCase(t, "snp-turin-v5-vcek")
	for minimum, want := range map[attestation.SNPTCB]string{
		{FMC: 1, Bootloader: 3, TEE: 2, SNP: 5, Microcode: 97}: env.UpToDate,

		{FMC: 2}:        env.OutOfDate,
		{Bootloader: 4}: env.OutOfDate,
		{TEE: 3}:        env.OutOfDate,
		{SNP: 6}:        env.OutOfDate,
		{Microcode: 98}: env.OutOfDate,
	} {
		config := c.config()
		config.MinimumTCB = map[string]attestation.SNPTCB{"Turin": minimum, "Milan": {SNP: 255}}
		result, err := c.verify(t, config)
		NoError(t, err)
		unchecked := result.Causes[env.RiskTCBUnchecked]
		if result.Env.TCBStatus != want || unchecked != "there is no revocation list of ARK-Turin" {
			t.Errorf("minimum %+v: status %q, causes %v", minimum, result.Env.TCBStatus, result.Causes)
		}
	}
}

func TestRealAzureEvidence(t *testing.T) {
	for _, name := range []string{"az-snp-genoa-v3", "az-snp-milan-v3", "az-tdx-v4-outofdate"} {
		c := loadCase(t, name)
		result, err := verifyFile(t, newVerifier(c.config()), c.file("evidence.json"), attestation.Attachments{})
		NoError(t, err)
		wantClaims(t, result.Env, strings.ToLower(result.Env.TEEType)+".", c.Expected)
		for i, pcr := range slices.Collect(slices.Chunk(c.file("tpm_pcrs.bin"), 32)) {
			wantClaims(t, result.Env, "tpm.", map[string]any{fmt.Sprint("pcr", i): hex.EncodeToString(pcr)})
		}
	}
}

func TestRealEventLog(t *testing.T) {
	c := loadCase(t, "tdx-v4-ccel")
	v := newVerifier(c.config())
	log := c.file("ccel.bin")
	result, err := verifyFile(t, v, c.bare(), attestation.Attachments{EventLog: log})
	NoError(t, err)
	boot := result.Env.Boot
	if !strings.HasPrefix(boot.Kernel, "b1012372") || !strings.Contains(boot.Cmdline, "vmlinuz") {
		t.Errorf("the boot is %+v, want the kernel and its command line", boot)
	}
	edited := bytes.Replace(log, Must(hex.DecodeString(result.Env.Boot.Kernel)), make([]byte, 48), 1)
	_, err = verifyFile(t, v, c.bare(), attestation.Attachments{EventLog: edited})
	WantError(t, err, "event log: it does not replay")
	other := loadCase(t, "tdx-v4-gcp-2026")
	_, err = verifyFile(t, newVerifier(other.config()), other.bare(), attestation.Attachments{EventLog: log})
	WantError(t, err, "event log: it does not replay")
}
