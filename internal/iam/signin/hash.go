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
	minPasswordChars = 12
	maxPasswordBytes = 1024
)

// OWASP's parameters for Argon2id: 19 MiB, two passes, one thread.
const (
	hashMemoryKiB = 19 << 10
	hashPasses    = 2
	hashThreads   = 1
	hashSize      = 32
	saltSize      = 16
)

// A hash is stored in the PHC string format, whose fields are separated by dollar signs.
const (
	phcFormat          = "$argon2id$v=19$m=%d,t=%d,p=1$%s$%s"
	phcFieldCount      = 6
	phcParametersField = 3
	phcSaltField       = 4
)

var phcBase64 = base64.RawStdEncoding

// HashPassword checks a new password, and returns its hash in the PHC format.
func HashPassword(password string) (string, error) {
	if utf8.RuneCountInString(password) < minPasswordChars || len(password) > maxPasswordBytes {
		return "", api.Errorf(api.InvalidRequest,
			"a password has %d characters or more, and at most %d bytes", minPasswordChars, maxPasswordBytes)
	}
	salt := make([]byte, saltSize)
	rand.Read(salt)
	return computeHash(password, salt, hashMemoryKiB, hashPasses), nil
}

func computeHash(password string, salt []byte, memoryKiB, passes uint32) string {
	// Keyboards differ in how they compose the same letters.
	normalised := norm.NFKC.String(password)
	sum := argon2.IDKey([]byte(normalised), salt, passes, memoryKiB, hashThreads, hashSize)
	return fmt.Sprintf(phcFormat, memoryKiB, passes, phcBase64.EncodeToString(salt), phcBase64.EncodeToString(sum))
}

// passwordMatches compares a password with a stored hash. It does the same work
// if there is no hash, so that the time it takes does not reveal which names exist.
func passwordMatches(password, stored string) bool {
	memoryKiB := uint32(hashMemoryKiB)
	passes := uint32(hashPasses)
	salt := make([]byte, saltSize)
	fields := strings.Split(stored, "$")
	if len(fields) == phcFieldCount {
		// The errors can be ignored: the whole string is compared below, so a damaged hash matches nothing.
		_, _ = fmt.Sscanf(fields[phcParametersField], "m=%d,t=%d", &memoryKiB, &passes)
		salt, _ = phcBase64.DecodeString(fields[phcSaltField])
	}
	// Argon2 panics if there are no passes.
	computed := computeHash(password, salt, memoryKiB, max(passes, 1))
	return subtle.ConstantTimeCompare([]byte(computed), []byte(stored)) == 1
}

const (
	maxRunningHashes      = 4
	maxWaitingHashes      = 64
	busyRetryAfterSeconds = 2
)

// A hashLimiter keeps a flood of sign-ins from using up the memory and the processors.
// It lets half the cores hash, up to maxRunningHashes, and maxWaitingHashes more requests wait.
type hashLimiter struct {
	running chan struct{}
	// admitted counts the requests that run or wait.
	admitted chan struct{}
}

func newHashLimiter() *hashLimiter {
	halfTheCores := max(runtime.GOMAXPROCS(0)/2, 1)
	concurrency := min(halfTheCores, maxRunningHashes)
	return &hashLimiter{
		running:  make(chan struct{}, concurrency),
		admitted: make(chan struct{}, concurrency+maxWaitingHashes),
	}
}

// acquire waits for a turn to hash, or fails at once if too many are waiting. On success, call release afterwards.
func (l *hashLimiter) acquire(ctx context.Context) error {
	select {
	case l.admitted <- struct{}{}:
	default:
		return &api.Error{
			Code:       api.RateLimited,
			Message:    "too many passwords are being checked; try again",
			RetryAfter: busyRetryAfterSeconds,
		}
	}
	select {
	case l.running <- struct{}{}:
		return nil
	case <-ctx.Done():
		<-l.admitted
		return ctx.Err()
	}
}

func (l *hashLimiter) release() {
	<-l.running
	<-l.admitted
}
