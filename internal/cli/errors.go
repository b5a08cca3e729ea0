package cli

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// The exit statuses.
const (
	exitOK       = 0
	exitFailure  = 1
	exitBadInput = 2
)

// A failure is the error of a request that was well formed, such as a denial or
// a server that is down. It gives exitFailure, and any other error exitBadInput.
type failure struct{ error }

func (f *failure) Unwrap() error { return f.error }

// asFailure marks an error as a [failure]. It returns nil for nil.
func asFailure(err error) error {
	if err == nil {
		return nil
	}
	return &failure{err}
}

// errFailureReported ends a command whose output has already said what failed. It is not printed.
var errFailureReported = asFailure(errors.New("no"))

func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w\nusage: %s\nsee '%s --help'", err, cmd.UseLine(), cmd.CommandPath())
}

// classifyServerError gives the error of a call its exit status, and adds what to do next. It returns nil for nil.
func classifyServerError(err error) error {
	if err == nil {
		return nil
	}
	if _, isUntrusted := errors.AsType[*tls.CertificateVerificationError](err); isUntrusted {
		return asFailure(fmt.Errorf("%w\nset VOUCHSAFE_CA_FILE to the certificate of the server's CA", err))
	}
	if isServerUnreachable(err) {
		return asFailure(fmt.Errorf(
			"%w\nstart the server with 'vouchsafe serve', or set VOUCHSAFE_URL to where it runs", err))
	}
	code := api.CodeOf(err)
	isBadInput := code == api.InvalidRequest || code == api.LimitExceeded || code == api.BodyTooLarge
	if isBadInput {
		return err
	}
	refusal, isRefusal := errors.AsType[*api.Error](err)
	if isRefusal && refusal.DecisionID != "" {
		return asFailure(fmt.Errorf("%w\n%s; for why: vouchsafe explain %s", err, code, refusal.DecisionID))
	}
	return asFailure(err)
}

// isServerUnreachable reports a network error in a call to Vouchsafe, as opposed to one to a key broker.
func isServerUnreachable(err error) bool {
	_, isNetworkError := errors.AsType[*net.OpError](err)
	request, isRequestError := errors.AsType[*url.Error](err)
	return isNetworkError && isRequestError && strings.HasPrefix(request.URL, serverURL())
}
