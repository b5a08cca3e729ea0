package signin

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"fmt"
	"runtime"
	"strings"
	"unicode/utf8"

	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	minPassword, maxPassword = 12, 1024
	// OWASP's parameters for Argon2id: 19 MiB, twice.
	hashMemory, hashPasses = 19 << 10, 2
	waitingHashes          = 64
)

var b64 = base64.RawStdEncoding

// HashPassword checks a new password, and returns its hash in the PHC format.
func HashPassword(password string) (string, error) {
	if utf8.RuneCountInString(password) < minPassword || len(password) > maxPassword {
		return "", api.Errorf(api.InvalidRequest, "a password has %d characters or more, and at most %d bytes", minPassword, maxPassword)
	}
	salt := make([]byte, 16)
	rand.Read(salt)
	return hash(password, salt, hashMemory, hashPasses), nil
}

// hash normalises, since keyboards differ in how they compose the same letters.
func hash(password string, salt []byte, memory, passes uint32) string {
	sum := argon2.IDKey([]byte(norm.NFKC.String(password)), salt, passes, memory, 1, 32)
	return fmt.Sprintf("$argon2id$v=19$m=%d,t=%d,p=1$%s$%s", memory, passes, b64.EncodeToString(salt), b64.EncodeToString(sum))
}

// matches does the same work if there is no hash.
func matches(password, stored string) bool {
	memory, passes, salt := uint32(hashMemory), uint32(hashPasses), make([]byte, 16)
	if parts := strings.Split(stored, "$"); len(parts) == 6 {
		_, _ = fmt.Sscanf(parts[3], "m=%d,t=%d", &memory, &passes) // a damaged hash then matches nothing
		salt, _ = b64.DecodeString(parts[4])
	}
	return subtle.ConstantTimeCompare([]byte(hash(password, salt, memory, max(passes, 1))), []byte(stored)) == 1
}

// A hasher lets half the cores hash, four at most, and a few more requests wait.
type hasher struct{ running, admitted chan struct{} }

func newHasher() *hasher {
	atOnce := min(max(runtime.GOMAXPROCS(0)/2, 1), 4)
	return &hasher{make(chan struct{}, atOnce), make(chan struct{}, atOnce+waitingHashes)}
}

func (h *hasher) do(ctx context.Context, work func() error) error {
	select {
	case h.admitted <- struct{}{}:
		defer func() { <-h.admitted }()
	default:
		return &api.Error{Code: api.RateLimited, Message: "too many passwords are being checked; try again", RetryAfter: 2}
	}
	select {
	case h.running <- struct{}{}:
		defer func() { <-h.running }()
		return work()
	case <-ctx.Done():
		return ctx.Err()
	}
}
