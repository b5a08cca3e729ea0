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

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"

	"github.com/google/go-configfs-tsm/configfs/configfsi"
	"github.com/google/go-configfs-tsm/configfs/faketsm"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// wantKey takes a guest from its source to a key that is encrypted to it.
func wantKey(t *testing.T, s *Server, attester guestclient.Attester, source guestclient.TokenSource) {
	t.Helper()
	aDayAhead := func() time.Time { return s.Clock.Now().Add(24 * time.Hour) }
	client := Must(guestclient.New(guestclient.Config{URL: s.URL, PrincipalID: "vm", RoleID: "reader", Attester: attester, TokenSource: source, Now: aDayAhead}))
	token, err := client.Token(t.Context())
	NoError(t, err)
	key := Must(jose.ParseJWK(Must(json.Marshal(s.Evaluate(token).Allowed().Body["tee_pubkey"]))))
	if plain, err := client.Decrypt(Must(key.Encrypt([]byte("weights")))); string(plain) != "weights" {
		t.Errorf("got %q, %v", plain, err)
	}
}

// kernel is the library's fake configfs, with the simulator behind it.
func kernel(s *Server, provider string, spec simulator.Spec) (configfsi.Client, *faketsm.ReportSubsystem) {
	guest, reports := Must(s.Simulator.Launch(spec)), faketsm.ReportV7(1)
	fallback := reports.ReadAttr
	reports.ReadAttr = func(e *faketsm.ReportEntry, attr string) ([]byte, error) {
		var data [64]byte
		var made struct{ Quote, Report, VCEK []byte }
		copy(data[:], e.InAttrs["inblob"].Value)
		Must(0, json.Unmarshal(Must(guest.Evidence(data)).Evidence, &made))
		switch {
		case attr == "provider":
			return []byte(provider + "\n"), nil
		case attr == "outblob" && spec.TEE == "snp" && e.InAttrs["privlevel"].Value[0] != '1':
			return nil, os.ErrInvalid
		case attr == "outblob":
			return append(made.Quote, made.Report...), nil
		case attr == "auxblob":
			entry := binary.LittleEndian.AppendUint32(Must(hex.DecodeString("63da758de6644564adc5f4b93be8accd30000000")), uint32(len(made.VCEK)))
			return slices.Concat(entry, make([]byte, 24), made.VCEK), nil
		default:
			return fallback(e, attr)
		}
	}
	return &faketsm.Client{Subsystems: map[string]configfsi.Client{"report": reports}}, reports
}

func TestConfigFS(t *testing.T) {
	s := Start(t).Tenant()
	for provider, tee := range map[string]string{"tdx_guest": "tdx", "sev_guest": "snp"} {
		client, reports := kernel(s, provider, simulator.Spec{TEE: tee, Measurement: Healthy.Measurement})
		attester, source, err := guestclient.Detect(t.Context(), guestclient.Sources{ConfigFS: guestclient.ConfigFS{}.On(client)})
		NoError(t, err)
		if wantKey(t, s, attester, source); len(reports.Entries) > 0 {
			t.Errorf("%d entries were left in configfs", len(reports.Entries))
		}
	}
	client, _ := kernel(s, "arm_cca_guest", Healthy)
	_, err := guestclient.ConfigFS{}.On(client).Attest(t.Context(), envelope.Binding{})
	WantError(t, err, `"arm_cca_guest" is neither TDX nor SNP`)
}

func TestAgent(t *testing.T) {
	trustee := NewIssuer()
	s := Start(t, Trusting(t, trustee)).Tenant()
	keys := map[string]func(*jose.PrivateKey) *pem.Block{
		jose.ES256: func(k *jose.PrivateKey) *pem.Block {
			return &pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(k.Signer()))}
		},
		jose.RS256: func(k *jose.PrivateKey) *pem.Block {
			return &pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(k.Signer().(*rsa.PrivateKey))}
		},
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /on/aa/evidence", func(w http.ResponseWriter, r *http.Request) {
		var evidence Object
		Must(0, json.Unmarshal(Must(Must(s.Simulator.Launch(Healthy)).Evidence([64]byte([]byte(r.FormValue("runtime_data"))))).Evidence, &evidence))
		_ = json.NewEncoder(w).Encode(Set(evidence, "cc_eventlog", []byte("a log that does not replay")))
	})
	routes.HandleFunc("GET /{algorithm}/aa/token", func(w http.ResponseWriter, r *http.Request) {
		key := Must(jose.GenerateKey(r.PathValue("algorithm")))
		_ = json.NewEncoder(w).Encode(Object{
			"token":       trustee.Sign(EAR(s.Clock.Now(), Object{"nonce": "the KBS's", "tee-pubkey": key.Public.ForEncryption().JWK()})),
			"tee_keypair": string(pem.EncodeToMemory(keys[r.PathValue("algorithm")](key))),
		})
	})
	agent := httptest.NewServer(routes)
	defer agent.Close()

	wantKey(t, s, guestclient.Agent{URL: agent.URL + "/on"}, nil)
	for algorithm := range keys {
		wantKey(t, s, nil, guestclient.Agent{URL: agent.URL + "/" + algorithm})
	}
	for says, attester := range map[string]guestclient.Agent{"--features all": {URL: agent.URL + "/off"}, "event log": {URL: agent.URL + "/on", EventLog: true}} {
		_, err := Must(guestclient.New(guestclient.Config{URL: s.URL, PrincipalID: "vm", RoleID: "reader", Attester: attester})).Token(t.Context())
		WantError(t, err, says)
	}

	if _, err := os.Stat(configfsi.TsmPrefix); err == nil {
		t.Skip("this machine has configfs-tsm, which comes before the agent")
	}
	sources := guestclient.Sources{Agent: guestclient.Agent{URL: agent.URL + "/on"}, ConfidentialSpace: guestclient.ConfidentialSpace{Socket: filepath.Join(t.TempDir(), "none")}}
	attester, source, err := guestclient.Detect(t.Context(), sources)
	NoError(t, err)
	wantKey(t, s, attester, source)
	agent.Close()
	_, _, err = guestclient.Detect(t.Context(), sources)
	WantError(t, err, "no way to attest", agent.URL)
}

func TestConfidentialSpace(t *testing.T) {
	google := NewIssuer()
	s := Start(t, Trusting(t, google), func(c *config.Config) { c.Issuers[0].Profile, c.Issuers[0].Audience = "google", "vouchsafe" }).Tenant()
	image := fmt.Sprintf("sha256:%064d", 7)
	s.Patch("/roles/reader", Object{"trust_policy": fmt.Sprintf("env.image_digest == %q", image)})
	launcher := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var asked Object
		Must(0, json.NewDecoder(r.Body).Decode(&asked))
		fmt.Fprint(w, google.Sign(Object{
			"aud": asked["audience"], "eat_nonce": asked["nonces"], "iat": s.Clock.Now().Unix(), "exp": s.Clock.Now().Unix() + 3600, "hwmodel": "GCP_INTEL_TDX",
			"swname": "CONFIDENTIAL_SPACE", "dbgstat": "disabled-since-boot", "submods": Object{"container": Object{"image_digest": image}},
		}))
	}))
	socket := filepath.Join(t.TempDir(), "s")
	NoError(t, launcher.Listener.Close())
	launcher.Listener = Must(new(net.ListenConfig).Listen(t.Context(), "unix", socket))
	launcher.Start()
	defer launcher.Close()
	wantKey(t, s, nil, guestclient.ConfidentialSpace{Socket: socket})
}
