package jose

import (
	"errors"
	"fmt"
	"strings"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jwe"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// flattened is the JWE that a Trustee KBS answers with.
type flattened struct {
	Protected    string `json:"protected"`
	EncryptedKey string `json:"encrypted_key"`
	IV           string `json:"iv"`
	Ciphertext   string `json:"ciphertext"`
	Tag          string `json:"tag"`
}

// keyWrap returns the one algorithm that we wrap keys with for a key of this type, or "".
func (k *PublicKey) keyWrap() jwa.KeyEncryptionAlgorithm {
	switch k.fields["kty"] {
	case "EC":
		return jwa.ECDH_ES_A256KW
	case "RSA":
		return jwa.RSA_OAEP_256
	default:
		return ""
	}
}

// ForEncryption returns the same key, pinned to the algorithm that [PublicKey.Encrypt] uses.
func (k *PublicKey) ForEncryption() *PublicKey {
	return &PublicKey{Algorithm: k.keyWrap().String(), key: k.key, fields: k.fields}
}

// Encrypt returns plaintext as a flattened JWE with A256GCM, in the form of a Trustee KBS.
func (k *PublicKey) Encrypt(plaintext []byte) ([]byte, error) {
	wrap := k.keyWrap()
	if wrap == "" || !k.mayBeUsedWith(wrap.String()) {
		return nil, fmt.Errorf("cannot encrypt to a key with kty %q and alg %.32q; use EC with %s or RSA with %s",
			k.fields["kty"], k.Algorithm, jwa.ECDH_ES_A256KW, jwa.RSA_OAEP_256)
	}
	// The compact form protects the whole header and sorts it, as guests expect.
	compact, err := jwe.Encrypt(plaintext,
		jwe.WithKey(wrap, k.key), jwe.WithContentEncryption(jwa.A256GCM), jwe.WithCompact())
	if err != nil {
		return nil, err
	}
	parts := strings.Split(string(compact), ".")
	return strictjson.Marshal(flattened{
		Protected:    parts[0],
		EncryptedKey: parts[1],
		IV:           parts[2],
		Ciphertext:   parts[3],
		Tag:          parts[4],
	})
}

// Decrypt opens what [PublicKey.Encrypt] or a Trustee KBS made.
func (k *PrivateKey) Decrypt(message []byte) ([]byte, error) {
	var f flattened
	if err := strictjson.Unmarshal(message, &f); err != nil {
		return nil, fmt.Errorf("not a JWE: %w", err)
	}
	var header struct {
		Encryption  string `json:"enc"`
		Compression any    `json:"zip"`
		Critical    any    `json:"crit"`
	}
	protected, err := b64.DecodeString(f.Protected)
	if err != nil || strictjson.Unmarshal(protected, &header) != nil {
		return nil, errors.New("not a JWE: it has no readable protected header")
	}
	// The sender must not choose a weaker cipher, or have us unpack a huge message.
	if header.Encryption != jwa.A256GCM.String() || header.Compression != nil || header.Critical != nil {
		return nil, errors.New(`the JWE must use A256GCM, without "zip" or "crit"`)
	}
	compact := strings.Join([]string{f.Protected, f.EncryptedKey, f.IV, f.Ciphertext, f.Tag}, ".")
	plaintext, err := jwe.Decrypt([]byte(compact), jwe.WithKey(k.Public.keyWrap(), k.key))
	if err != nil {
		return nil, errors.New("the JWE is damaged, or encrypted to another key")
	}
	return plaintext, nil
}
