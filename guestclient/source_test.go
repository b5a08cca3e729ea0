package guestclient_test

import (
	"crypto/rsa"
	"crypto/x509"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/google/go-configfs-tsm/configfs/configfsi"
	"github.com/google/go-configfs-tsm/configfs/faketsm"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// wantKey checks that a guest with this source gets a role token, and can decrypt what is encrypted to its key.
func wantKey(t *testing.T, s *Server, attester guestclient.Attester, source guestclient.TokenSource) {
	t.Helper()
	settings := readerConfig(s)
	settings.Attester = attester
	settings.TokenSource = source
	settings.Now = func() time.Time { return s.Clock.Now().Add(24 * time.Hour) }
	client := Must(guestclient.New(settings))
	token, err := client.Token(t.Context())
	NoError(t, err)

	jwk := Must(json.Marshal(s.Evaluate(token).Allowed().Body["tee_pubkey"]))
	key := Must(jose.ParseJWK(jwk))
	plain, err := client.Decrypt(Must(key.Encrypt([]byte("weights"))))
	if string(plain) != "weights" {
		t.Errorf("the guest cannot decrypt with its token's key: got %q, %v", plain, err)
	}
}

// certificateTable returns a VCEK as an SNP host hands it over: an entry, an empty entry, and then the data.
func certificateTable(vcek []byte) []byte {
	const entrySize = 24
	entry := Must(hex.DecodeString("63da758de6644564adc5f4b93be8accd")) // the GUID of a VCEK
	entry = binary.LittleEndian.AppendUint32(entry, 2*entrySize)
	entry = binary.LittleEndian.AppendUint32(entry, uint32(len(vcek)))
	return slices.Concat(entry, make([]byte, entrySize), vcek)
}

// fakeKernel is the library's fake configfs, with the simulator behind it. Its lowest privilege level is 1.
func fakeKernel(s *Server, provider string, spec simulator.Spec) (configfsi.Client, *faketsm.ReportSubsystem) {
	guest := Must(s.Simulator.Launch(spec))
	reports := faketsm.ReportV7(1)
	fallback := reports.ReadAttr
	reports.ReadAttr = func(e *faketsm.ReportEntry, attr string) ([]byte, error) {
		var reportData [64]byte
		copy(reportData[:], e.InAttrs["inblob"].Value)
		var evidence struct{ Quote, Report, VCEK []byte }
		if err := json.Unmarshal(Must(guest.Evidence(reportData)).Evidence, &evidence); err != nil {
			return nil, err
		}
		switch attr {
		case "provider":
			return []byte(provider + "\n"), nil
		case "outblob":
			if spec.TEE == "snp" && e.InAttrs["privlevel"].Value[0] != '1' {
				return nil, os.ErrInvalid
			}
			return append(evidence.Quote, evidence.Report...), nil
		case "auxblob":
			return certificateTable(evidence.VCEK), nil
		default:
			return fallback(e, attr)
		}
	}
	return &faketsm.Client{Subsystems: map[string]configfsi.Client{"report": reports}}, reports
}

func TestConfigFS(t *testing.T) {
	s := Start(t).Tenant()
	for provider, tee := range map[string]string{"tdx_guest": "tdx", "sev_guest": "snp"} {
		kernel, reports := fakeKernel(s, provider, simulator.Spec{TEE: tee, Measurement: Healthy.Measurement})
		sources := guestclient.Sources{ConfigFS: guestclient.ConfigFS{}.On(kernel)}
		attester, source, err := guestclient.Detect(t.Context(), sources)
		NoError(t, err)
		wantKey(t, s, attester, source)
		if len(reports.Entries) > 0 {
			t.Errorf("%d entries were left in configfs", len(reports.Entries))
		}
	}
	kernel, _ := fakeKernel(s, "arm_cca_guest", Healthy)
	_, err := guestclient.ConfigFS{}.On(kernel).Attest(t.Context(), envelope.Binding{})
	WantError(t, err, `"arm_cca_guest" is neither TDX nor SNP`)
}

// agentPEM writes a key as guest-components does: PKCS #1 for RSA, and otherwise PKCS #8.
func agentPEM(key *jose.PrivateKey) string {
	block := &pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(key.Signer()))}
	if rsaKey, isRSA := key.Signer().(*rsa.PrivateKey); isRSA {
		block = &pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(rsaKey)}
	}
	return string(pem.EncodeToMemory(block))
}

// fakeAgent stands in for guest-components. It gives evidence under /on, and tokens under /<algorithm of the key>.
func fakeAgent(s *Server, trustee TokenIssuer) *httptest.Server {
	routes := http.NewServeMux()
	routes.HandleFunc("GET /on/aa/evidence", func(w http.ResponseWriter, r *http.Request) {
		guest := Must(s.Simulator.Launch(Healthy))
		reportData := [64]byte([]byte(r.FormValue("runtime_data")))
		var evidence Object
		Must(0, json.Unmarshal(Must(guest.Evidence(reportData)).Evidence, &evidence))
		evidence["cc_eventlog"] = []byte("a log that does not replay")
		_ = json.NewEncoder(w).Encode(evidence)
	})
	routes.HandleFunc("GET /{algorithm}/aa/token", func(w http.ResponseWriter, r *http.Request) {
		key := Must(jose.GenerateKey(r.PathValue("algorithm")))
		runtimeData := Object{"nonce": "the KBS's", "tee-pubkey": key.Public.ForEncryption().JWK()}
		token := trustee.Sign(EAR(s.Clock.Now(), runtimeData))
		_ = json.NewEncoder(w).Encode(Object{"token": token, "tee_keypair": agentPEM(key)})
	})
	return httptest.NewServer(routes)
}

func TestAgent(t *testing.T) {
	trustee := NewIssuer()
	s := Start(t, Trusting(t, trustee)).Tenant()
	agent := fakeAgent(s, trustee)
	defer agent.Close()

	wantKey(t, s, guestclient.Agent{URL: agent.URL + "/on"}, nil)
	for _, algorithm := range []string{jose.ES256, jose.RS256} {
		wantKey(t, s, nil, guestclient.Agent{URL: agent.URL + "/" + algorithm})
	}
	for says, attester := range map[string]guestclient.Agent{
		"--features all": {URL: agent.URL + "/off"},
		"event log":      {URL: agent.URL + "/on", EventLog: true},
	} {
		settings := readerConfig(s)
		settings.Attester = attester
		_, err := Must(guestclient.New(settings)).Token(t.Context())
		WantError(t, err, says)
	}

	if _, err := os.Stat(configfsi.TsmPrefix); err == nil {
		t.Skip("this machine has configfs-tsm, which comes before the agent")
	}
	sources := guestclient.Sources{
		Agent:             guestclient.Agent{URL: agent.URL + "/on"},
		ConfidentialSpace: guestclient.ConfidentialSpace{Socket: filepath.Join(t.TempDir(), "none")},
	}
	attester, source, err := guestclient.Detect(t.Context(), sources)
	NoError(t, err)
	wantKey(t, s, attester, source)
	agent.Close()
	_, _, err = guestclient.Detect(t.Context(), sources)
	WantError(t, err, "no way to attest", agent.URL)
}

func TestConfidentialSpace(t *testing.T) {
	google := NewIssuer()
	s := Start(t, Trusting(t, google), func(c *config.Config) {
		c.Issuers[0].Profile = "google"
		c.Issuers[0].Audience = "vouchsafe"
	}).Tenant()
	image := fmt.Sprintf("sha256:%064d", 7)
	s.Patch("/roles/reader", Object{"trust_policy": fmt.Sprintf("env.image_digest == %q", image)})
	launcher := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var request Object
		Must(0, json.NewDecoder(r.Body).Decode(&request))
		fmt.Fprint(w, google.Sign(Object{
			"aud":       request["audience"],
			"eat_nonce": request["nonces"],
			"iat":       s.Clock.Now().Unix(),
			"exp":       s.Clock.Now().Unix() + 3600,
			"hwmodel":   "GCP_INTEL_TDX",
			"swname":    "CONFIDENTIAL_SPACE",
			"dbgstat":   "disabled-since-boot",
			"submods":   Object{"container": Object{"image_digest": image}},
		}))
	}))
	socket := filepath.Join(t.TempDir(), "s")
	NoError(t, launcher.Listener.Close())
	launcher.Listener = Must(new(net.ListenConfig).Listen(t.Context(), "unix", socket))
	launcher.Start()
	defer launcher.Close()
	wantKey(t, s, nil, guestclient.ConfidentialSpace{Socket: socket})
}
