package jose

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"regexp"
	"strings"
	"testing"
)

func generate(t *testing.T, algorithm string) *PrivateKey {
	t.Helper()
	key, err := GenerateKey(algorithm)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func verify(token string, key *PublicKey) ([]byte, error) {
	parsed, err := ParseJWS(token)
	if err != nil {
		return nil, err
	}
	return parsed.Verify(key)
}

func wantError(t *testing.T, name string, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%s: got %v, want %q", name, err, want)
	}
}

func TestClaimNamesAreEscaped(t *testing.T) {
	const hostile = `x":1,"role":"admin`
	for _, algorithm := range []string{ES256, EdDSA, RS256} {
		key := generate(t, algorithm)
		token, err := key.Sign("JWT", map[string]string{hostile: "v"})
		if err != nil {
			t.Fatal(err)
		}
		published, err := ParseJWK(key.Public.JWK())
		if err != nil {
			t.Fatal(err)
		}
		payload, err := verify(token, published)
		var claims map[string]string
		if err != nil || json.Unmarshal(payload, &claims) != nil || len(claims) != 1 || claims[hostile] != "v" {
			t.Errorf("%s: payload %s, error %v", algorithm, payload, err)
		}
		_, err = verify(token, generate(t, algorithm).Public)
		wantError(t, algorithm+" under another key", err, "does not verify")
	}
}

func TestHeadersCannotChooseTheCheck(t *testing.T) {
	key := generate(t, RS256)
	sign := func(algorithm, header string) string {
		token, err := key.SignBytes(algorithm, []byte(header), []byte("{}"))
		if err != nil {
			t.Fatal(err)
		}
		return token
	}
	unsigned := func(header string) string { return b64.EncodeToString([]byte(header)) + ".e30" }
	mac := hmac.New(sha256.New, key.Public.JWK())
	mac.Write([]byte(unsigned(`{"alg":"HS256"}`)))
	withMAC := unsigned(`{"alg":"HS256"}`) + "." + b64.EncodeToString(mac.Sum(nil))
	good := sign(RS256, `{"alg":"RS256"}`)

	for name, c := range map[string]struct{ token, want string }{
		"none":              {unsigned(`{"alg":"none"}`) + ".", `algorithm "none"`},
		"public key as MAC": {withMAC, `algorithm "HS256"`},
		"another padding":   {sign("PS256", `{"alg":"PS256"}`), `algorithm "PS256"`},
		"crit":              {sign(RS256, `{"alg":"RS256","crit":["b64"],"b64":false}`), `"crit"`},
		"two algorithms":    {sign(RS256, `{"alg":"none","alg":"RS256"}`), "duplicate"},
		"a line break":      {good[:len(good)-8] + "\n" + good[len(good)-8:], "not base64url"},
		"four parts":        {good + ".", "three parts"},
	} {
		_, err := verify(c.token, key.Public)
		wantError(t, name, err, c.want)
	}
}

func TestOnlyTheFieldsOfASoundPublicKeyAreRead(t *testing.T) {
	const point = `"kty":"EC","crv":"P-256",` +
		`"x":"l8tFrhx-34tV3hRICRDY9zCkDlpBhF42UQUfWVAWBFs","y":"9VE4jf_Ok_o64zbTTlcuNJajHmt6v9TDVrU0CdvGRDA"`
	key, err := ParseJWK([]byte(`{` + point + `,"kid":"k","x5u":"https://example.com"}`))
	if err != nil || key.Thumbprint() != "0ZcOCORZNYy-DWpqq30jZyJGHTN0d2HglBV3uiguA4I" { // from RFC 9449
		t.Fatalf("got %v, %v", key, err)
	}
	if got := string(key.JWK()); strings.Contains(got, "x5u") {
		t.Errorf("a foreign field was kept: %s", got)
	}
	for jwk, want := range map[string]string{
		`{` + point + `,"d":"AQ"}`:                     "private or symmetric",
		`{"kty":"oct","k":"c2VjcmV0"}`:                 "private or symmetric",
		`{"kty":"EC","crv":"P-256","x":"AQ","y":"AQ"}`: "not on P-256",
		`{"kty":"EC","crv":"P-256","x":"!"}`:           "not base64url",
		`{"kty":"RSA","n":"AQAB","e":"AQAB"}`:          "2048 to 8192 bits",
		`{"kty":"OKP","crv":"Ed25519","x":"AQ"}`:       "32 bytes",
		`{}`:                                           "not supported",
	} {
		_, err := ParseJWK([]byte(jwk))
		wantError(t, jwk, err, want)
	}
}

func TestKeySetIsPublic(t *testing.T) {
	data, err := KeySet([]*PublicKey{generate(t, ES256).Public, generate(t, EdDSA).Public, generate(t, RS256).Public})
	var set struct{ Keys []json.RawMessage }
	if err != nil || json.Unmarshal(data, &set) != nil || len(set.Keys) != 3 {
		t.Fatalf("got %s, %v", data, err)
	}
	for _, jwk := range set.Keys {
		// ParseJWK refuses private members.
		if key, err := ParseJWK(jwk); err != nil || key.ID != key.Thumbprint() || key.Algorithm == "" {
			t.Errorf("%s: %v", jwk, err)
		}
	}
}

func TestEncryptionHasTheFormOfAKBS(t *testing.T) {
	for algorithm, header := range map[string]string{
		ES256: `^\{"alg":"ECDH-ES\+A256KW","enc":"A256GCM",` +
			`"epk":\{"crv":"P-256","kty":"EC","x":"[\w-]{43}","y":"[\w-]{43}"\}\}$`,
		RS256: `^\{"alg":"RSA-OAEP-256","enc":"A256GCM"\}$`,
	} {
		key := generate(t, algorithm)
		message, err := key.Public.ForEncryption().Encrypt([]byte("model key"))
		var f flattened
		if err != nil || json.Unmarshal(message, &f) != nil {
			t.Fatalf("got %s, %v", message, err)
		}
		protected, _ := b64.DecodeString(f.Protected)
		if !regexp.MustCompile(header).Match(protected) || len(f.IV) != 16 {
			t.Errorf("header %s, IV %s", protected, f.IV)
		}
		if plain, err := key.Decrypt(message); err != nil || string(plain) != "model key" {
			t.Errorf("decrypted %q, %v", plain, err)
		}
		_, err = generate(t, algorithm).Decrypt(message)
		wantError(t, "another key", err, "another key")
	}
	weak := generate(t, RS256).Public.ForEncryption()
	weak.Algorithm = "RSA1_5"
	_, err := weak.Encrypt([]byte("x"))
	wantError(t, "RSA1_5", err, "cannot encrypt")
}
