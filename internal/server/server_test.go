package server_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func snapshot(t *testing.T, dir string) map[string][]byte {
	files := map[string][]byte{}
	NoError(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path] = Must(os.ReadFile(path))
		}
		if mode := Must(os.Stat(path)).Mode(); mode&0o077 != 0 && path != dir {
			t.Errorf("%s has the mode %v", path, mode)
		}
		return err
	}))
	return files
}

func TestAFailedStartChangesNothing(t *testing.T) {
	for says, c := range map[string]struct {
		file    string
		content []byte // nil removes the file
	}{
		"wrong master key":           {server.MasterKeyFile, bytes.Repeat([]byte("k"), 32)},
		"needs 32 or more":           {server.MasterKeyFile, []byte("short\n")},
		"cannot read the master key": {server.MasterKeyFile, nil},
		"it is corrupt":              {server.DatabaseFile, bytes.Repeat([]byte("junk"), 9000)},
	} {
		s := Start(t).Tenant()
		token := s.Session()
		s.Close()
		sound := Must(os.ReadFile(s.Path(c.file)))
		if NoError(t, os.Remove(s.Path(c.file))); c.content != nil {
			NoError(t, os.WriteFile(s.Path(c.file), c.content, 0o600))
		}
		before := snapshot(t, s.Path())
		WantError(t, s.Restart(), says)
		if !reflect.DeepEqual(before, snapshot(t, s.Path())) {
			t.Errorf("%s: the data folder was changed", says)
		}
		NoError(t, os.WriteFile(s.Path(c.file), sound, 0o600))
		NoError(t, s.Restart())
		s.Evaluate(token).Allowed()
	}
}

func TestNoSecretIsStoredInTheClear(t *testing.T) {
	master := filepath.Join(t.TempDir(), "master")
	NoError(t, os.WriteFile(master, bytes.Repeat([]byte("m"), 32), 0o600))
	s := Start(t, func(c *config.Config) { c.Crypto.MasterKeyFile = master }).Tenant()
	s.Close()
	pkcs8Prefix := "MIGHAgEAMBMGByqGSM49" // of every P-256 key, in base64
	for path, content := range snapshot(t, s.Path()) {
		if path != s.Path(server.RootKeyFile) && !strings.Contains(path, server.SimulatorDir) &&
			(bytes.Contains(content, []byte(s.RootKey)) || bytes.Contains(content, []byte(pkcs8Prefix)) || strings.HasSuffix(path, server.MasterKeyFile)) {
			t.Errorf("%s holds a secret", path)
		}
	}
	NoError(t, os.WriteFile(master, append(bytes.Repeat([]byte("m"), 32), "\r\n"...), 0o600))
	NoError(t, os.Remove(s.Path(server.RootKeyFile))) // as an operator who has moved it to a safe would
	NoError(t, s.Restart())
	s.Admin("GET", "/roles/reader", nil).Want(200)
}

func TestTLS(t *testing.T) {
	donor := httptest.NewTLSServer(nil) // only for its certificate of 127.0.0.1
	defer donor.Close()
	both := filepath.Join(t.TempDir(), "tls.pem")
	NoError(t, os.WriteFile(both, append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey))})...), 0o600))
	s := Start(t, func(c *config.Config) { c.Server.TLSCertFile, c.Server.TLSKeyFile = both, both })
	roots := x509.NewCertPool()
	roots.AddCert(donor.Certificate())
	s.HTTP = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS13}}}
	if s.Evaluate(s.Tenant().Session()).Allowed(); !strings.HasPrefix(s.URL, "https://") {
		t.Errorf("serving at %s", s.URL)
	}
}
