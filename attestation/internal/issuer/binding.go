package issuer

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// readRuntimeData takes the nonce and key from what a guest bound to its evidence.
func (r *reader) readRuntimeData(n node) {
	if nonce, isText := n.guestField("nonce").value.(string); isText {
		r.Nonces = append(r.Nonces, nonce)
	}
	if key := n.guestField("tee-pubkey"); key.present() {
		r.readKey(key)
	}
}

// readKey takes the guest's key from a JWK.
func (r *reader) readKey(n node) {
	jwk, err := strictjson.Marshal(n.value)
	if err != nil {
		r.fail("%s: %v", n.path, err)
		return
	}
	key, err := jose.ParseJWK(jwk)
	if err != nil {
		r.fail("%s: %v", n.path, err)
		return
	}
	if r.Key != nil && r.Key.Thumbprint() != key.Thumbprint() {
		r.fail("it names two keys of the guest; the second is %s", n.path)
	}
	r.Key = key
}

// readEncryptionKey takes the first key for encryption from a list of JWKs, which
// is how Azure's guests name the key that a secret is released to.
func (r *reader) readEncryptionKey(keys node) {
	for _, key := range keys.elements() {
		uses := append(key.guestField("key_ops").elements(), key.guestField("use"), key.guestField("key_use"))
		if slices.ContainsFunc(uses, isEncryptionUse) {
			r.readKey(key)
			return
		}
	}
}

func isEncryptionUse(use node) bool { return use.value == "encrypt" || use.value == "enc" }

// readHeldKey takes the guest's key from Intel's held data, if that is a public key in DER or PEM.
// A guest may put any other bytes there.
func (r *reader) readHeldKey(n node) {
	der, err := base64.StdEncoding.DecodeString(n.text())
	if err != nil {
		return
	}
	if block, _ := pem.Decode(der); block != nil {
		der = block.Bytes
	}
	public, err := x509.ParsePKIXPublicKey(der)
	if err != nil {
		return
	}
	key, err := jose.NewPublicKey(public)
	if err != nil {
		r.fail("%s: %v", n.path, err)
		return
	}
	r.Key = key.ForEncryption()
}
