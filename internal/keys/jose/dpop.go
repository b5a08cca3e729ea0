package jose

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"net/url"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

const (
	proofType    = "dpop+jwt"
	maxProofSize = 8 << 10
	// ProofWindow is how far from now, either way, a proof's time may be.
	ProofWindow = time.Minute
)

// Algorithms returns all that can be verified.
func Algorithms() []string {
	return []string{ES256, "ES384", "ES512", EdDSA, RS256, "RS384", "RS512", "PS256", "PS384", "PS512"}
}

// ProofChallenge is the WWW-Authenticate of a request whose proof is missing or bad.
var ProofChallenge = `DPoP error="invalid_dpop_proof", algs="` + strings.Join(Algorithms(), " ") + `"`

type proofClaims struct {
	ID        string  `json:"jti"`
	Method    string  `json:"htm"`
	URL       string  `json:"htu"`
	IssuedAt  float64 `json:"iat"`
	TokenHash string  `json:"ath,omitzero"`
}

func tokenHash(token string) string {
	if token == "" {
		return ""
	}
	sum := sha256.Sum256([]byte(token))
	return b64.EncodeToString(sum[:])
}

// Prove returns a DPoP proof (RFC 9449) for one request, which may carry an access token.
func (k *PrivateKey) Prove(method, address, accessToken string, now time.Time) (string, error) {
	target, err := normalizeURL(address)
	if err != nil {
		return "", err
	}
	header := Header{Algorithm: k.Public.Algorithm, Type: proofType, Key: encodeFields(k.Public.fields)}
	claims := proofClaims{
		ID:        rand.Text(),
		Method:    method,
		URL:       target,
		IssuedAt:  float64(now.Unix()),
		TokenHash: tokenHash(accessToken),
	}
	return k.signWithHeader(header, claims)
}

// A Proof shows that the holder of a key made a request. Whether it was seen before is for the caller to check.
type Proof struct {
	Key *PublicKey
	// ID is short, and the same for all proofs of one key and "jti".
	ID string
	// IssuedAt is its "iat", by its maker's clock.
	IssuedAt time.Time
}

// VerifyProof checks a DPoP proof for a request.
func VerifyProof(proof, method, address, accessToken string, now time.Time) (*Proof, error) {
	if len(proof) > maxProofSize {
		return nil, fmt.Errorf("it is longer than %d bytes", maxProofSize)
	}
	parsed, err := ParseJWS(proof)
	if err != nil {
		return nil, err
	}
	if parsed.Header.Type != proofType {
		return nil, fmt.Errorf(`its "typ" is not %s`, proofType)
	}
	key, err := ParseJWK(parsed.Header.Key)
	if err != nil {
		return nil, fmt.Errorf(`its "jwk": %w`, err)
	}
	// A TEE's key is often labelled for encryption. The proof's maker wrote the label, so it protects nothing.
	key.Algorithm = ""
	payload, err := parsed.Verify(key)
	if err != nil {
		return nil, err
	}
	var c proofClaims
	if err := strictjson.Unmarshal(payload, &c); err != nil {
		return nil, err
	}
	if err := c.check(method, address, accessToken, now); err != nil {
		return nil, err
	}
	return &Proof{
		Key: key,
		// With the key in it, one sender cannot use up another's "jti".
		ID:       tokenHash(key.Thumbprint() + c.ID),
		IssuedAt: time.Unix(int64(c.IssuedAt), 0),
	}, nil
}

// check ties a proof to one request, so that whoever receives it cannot use it for another.
func (c *proofClaims) check(method, address, accessToken string, now time.Time) error {
	if c.ID == "" {
		return errors.New(`it has no "jti"`)
	}
	if c.Method == "" || c.Method != method {
		return fmt.Errorf(`its "htm" is %.16q, not %.16q`, c.Method, method)
	}
	if err := c.checkURL(address); err != nil {
		return err
	}
	if math.Abs(c.IssuedAt-float64(now.Unix())) > ProofWindow.Seconds() {
		return fmt.Errorf(`its "iat" is more than %v from the time here, %s`,
			ProofWindow, now.UTC().Format(time.RFC3339))
	}
	if accessToken != "" && c.TokenHash != tokenHash(accessToken) {
		return errors.New(`its "ath" is not the hash of the token`)
	}
	return nil
}

var errNoURL = errors.New(`its "htu" is no URL, or the request's URL is not known`)

func (c *proofClaims) checkURL(address string) error {
	got, err := normalizeURL(c.URL)
	if err != nil {
		return errNoURL
	}
	want, err := normalizeURL(address)
	if err != nil {
		return errNoURL
	}
	if got != want {
		return fmt.Errorf(`its "htu" is %.200q, not %.200q`, got, want)
	}
	return nil
}

var defaultPorts = map[string]string{"http": ":80", "https": ":443"}

// normalizeURL applies sections 6.2.2 and 6.2.3 of RFC 3986, and drops the query.
func normalizeURL(address string) (string, error) {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || defaultPorts[u.Scheme] == "" {
		return "", errors.New("a proof is for an absolute URL, such as https://host/path")
	}
	host := strings.ToLower(u.Host)
	host = strings.TrimSuffix(host, defaultPorts[u.Scheme])
	host = strings.TrimSuffix(host, ":")

	// Each segment is escaped in one way. Neither step can fail on a path that was escaped just now.
	segments := strings.Split(u.EscapedPath(), "/")
	for i, segment := range segments {
		decoded, _ := url.PathUnescape(segment)
		segments[i] = url.PathEscape(decoded)
	}
	reference, _ := url.Parse("//host/" + strings.Join(segments[1:], "/"))
	// Resolving removes the segments "." and "..".
	path := u.ResolveReference(reference).EscapedPath()
	return u.Scheme + "://" + host + path, nil
}
