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
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// readPrivateFiles returns the content of each file in a folder, and checks that only its owner can use it.
func readPrivateFiles(t *testing.T, dir string) map[string][]byte {
	const groupAndOthers = 0o077
	files := map[string][]byte{}
	NoError(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if !entry.IsDir() {
			files[path] = Must(os.ReadFile(path))
		}
		mode := Must(os.Stat(path)).Mode()
		if path != dir && mode&groupAndOthers != 0 {
			t.Errorf("%s is not private: it has the mode %v", path, mode)
		}
		return nil
	}))
	return files
}

func TestAFailedStartChangesNothing(t *testing.T) {
	for _, c := range []struct {
		wantError string
		file      string
		content   []byte // nil removes the file
	}{
		{wantError: "wrong master key", file: server.MasterKeyFile, content: bytes.Repeat([]byte("k"), 32)},
		{wantError: "needs 32 or more", file: server.MasterKeyFile, content: []byte("short\n")},
		{wantError: "cannot read the master key", file: server.MasterKeyFile},
		{wantError: "it is corrupt", file: server.DatabaseFile, content: bytes.Repeat([]byte("junk"), 9000)},
	} {
		s := Start(t).Tenant()
		token := s.Session()
		s.Close()
		intact := Must(os.ReadFile(s.Path(c.file)))
		NoError(t, os.Remove(s.Path(c.file)))
		if c.content != nil {
			NoError(t, os.WriteFile(s.Path(c.file), c.content, 0o600))
		}
		before := readPrivateFiles(t, s.Path())
		WantError(t, s.Restart(), c.wantError)
		if !reflect.DeepEqual(before, readPrivateFiles(t, s.Path())) {
			t.Errorf("%s: the data folder was changed", c.wantError)
		}
		NoError(t, os.WriteFile(s.Path(c.file), intact, 0o600))
		NoError(t, s.Restart())
		s.Evaluate(token).Allowed()
	}
}

func TestNoSecretIsStoredInTheClear(t *testing.T) {
	// Every P-256 private key in PKCS #8 and base64 begins like this.
	const privateKeyPrefix = "MIGHAgEAMBMGByqGSM49"
	masterKey := strings.Repeat("m", 32)
	masterFile := filepath.Join(t.TempDir(), "master")
	NoError(t, os.WriteFile(masterFile, []byte(masterKey), 0o600))
	s := Start(t, func(c *config.Config) { c.Crypto.MasterKeyFile = masterFile }).Tenant()
	s.Close()
	for path, content := range readPrivateFiles(t, s.Path()) {
		if path == s.Path(server.RootKeyFile) || strings.Contains(path, server.SimulatorDir) {
			continue
		}
		if bytes.Contains(content, []byte(s.RootKey)) {
			t.Errorf("%s contains the root API key", path)
		}
		if bytes.Contains(content, []byte(privateKeyPrefix)) {
			t.Errorf("%s contains a private key", path)
		}
		if strings.HasSuffix(path, server.MasterKeyFile) {
			t.Errorf("%s is a master key in the data folder", path)
		}
	}

	// A line ending is no part of the master key, and an operator may move root.key to a safe.
	NoError(t, os.WriteFile(masterFile, []byte(masterKey+"\r\n"), 0o600))
	NoError(t, os.Remove(s.Path(server.RootKeyFile)))
	NoError(t, s.Restart())
	s.Admin("GET", "/roles/reader", nil).Want(200)
}

func TestTLSWorksWithTheCertificateAndKeyInOneFile(t *testing.T) {
	donor := httptest.NewTLSServer(nil) // It is used only for its certificate of 127.0.0.1.
	defer donor.Close()
	key := Must(x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey))
	content := slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}),
	)
	file := filepath.Join(t.TempDir(), "tls.pem")
	NoError(t, os.WriteFile(file, content, 0o600))
	s := Start(t, func(c *config.Config) {
		c.Server.TLSCertFile = file
		c.Server.TLSKeyFile = file
	})

	roots := x509.NewCertPool()
	roots.AddCert(donor.Certificate())
	clientTLS := &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS13}
	s.HTTP = &http.Client{Transport: &http.Transport{TLSClientConfig: clientTLS}}
	s.Evaluate(s.Tenant().Session()).Allowed()
	if !strings.HasPrefix(s.URL, "https://") {
		t.Errorf("the server's URL is %s, want https", s.URL)
	}
}
