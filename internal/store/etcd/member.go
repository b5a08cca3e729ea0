package etcd

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"
)

// A member is the connection to one endpoint. It signs in by itself: the client would send its
// expired token with the request for a new one, which etcd 3.4 refuses, over and over.
type member struct {
	*clientv3.Client
	endpoint string
	username string
	password string
	token    atomic.Pointer[string]
	// tokenMayBeStale is set when a call has run out of time. Etcd's simple tokens name a place in its log, and
	// after a restore it does not refuse an old one: it waits for the log to get that far again.
	tokenMayBeStale atomic.Bool
	// connectionError is why the last call found no connection. The client reports only that time ran out.
	connectionError atomic.Pointer[string]
}

const (
	keepAliveInterval = 10 * time.Second
	maxUnaryRetries   = 2
	// sendMargin lets the client send more than etcd takes, so that the limit that applies is etcd's.
	sendMargin = 1 << 20
)

var reconnectParams = grpc.ConnectParams{
	Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.5, MaxDelay: time.Second},
	MinConnectTimeout: clusterTimeout,
}

func dial(ctx context.Context, endpoint string, o Options) (*member, error) {
	m := &member{endpoint: endpoint, username: o.Username, password: o.Password}
	client, err := clientv3.New(clientv3.Config{
		Endpoints:            []string{endpoint},
		TLS:                  o.TLS,
		Context:              ctx,
		Logger:               zap.NewNop(),
		MaxUnaryRetries:      maxUnaryRetries,
		DialKeepAliveTime:    keepAliveInterval,
		DialKeepAliveTimeout: clusterTimeout,
		MaxCallSendMsgSize:   max(o.MaxRequestBytes, defaultMaxRequestBytes) + sendMargin,
		DialOptions: []grpc.DialOption{
			grpc.WithConnectParams(reconnectParams),
			grpc.WithPerRPCCredentials(m),
			grpc.WithChainUnaryInterceptor(m.recordConnectionError),
		},
	})
	if err != nil {
		return nil, err
	}
	m.Client = client
	return m, nil
}

// GetRequestMetadata implements [credentials.PerRPCCredentials].
func (m *member) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	request, _ := credentials.RequestInfoFromContext(ctx)
	token := m.token.Load()
	if token != nil && !strings.HasSuffix(request.Method, "/Authenticate") {
		return map[string]string{rpctypes.TokenFieldNameGRPC: *token}, nil
	}
	return nil, nil
}

// RequireTransportSecurity implements [credentials.PerRPCCredentials].
func (m *member) RequireTransportSecurity() bool { return false }

// recordConnectionError is a [grpc.UnaryClientInterceptor] that sets connectionError.
func (m *member) recordConnectionError(
	ctx context.Context, method string, request, answer any,
	conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
) error {
	err := invoke(ctx, method, request, answer, conn, options...)
	_, cause, found := strings.Cut(status.Convert(err).Message(), "connection error: desc = ")
	if found {
		m.connectionError.Store(&cause)
	}
	return err
}

// call does work, signed in and with a time limit. Its error names the member.
func (m *member) call(ctx context.Context, timeout time.Duration, work func(context.Context) error) error {
	err := m.callSignedIn(ctx, timeout, work)
	if err == nil {
		return nil
	}
	if isOutage(err) {
		m.tokenMayBeStale.Store(true)
	}
	cause := m.connectionError.Swap(nil)
	if cause != nil {
		return fmt.Errorf("etcd at %s: %w: %s", m.endpoint, err, *cause)
	}
	return fmt.Errorf("etcd at %s: %w", m.endpoint, err)
}

// callSignedIn signs in first if the token is missing or may be stale, and afterwards if etcd refuses it.
func (m *member) callSignedIn(ctx context.Context, timeout time.Duration, work func(context.Context) error) error {
	if m.username == "" {
		return withTimeout(ctx, timeout, work)
	}
	mayBeStale := m.tokenMayBeStale.Swap(false)
	if !mayBeStale && m.token.Load() != nil {
		err := withTimeout(ctx, timeout, work)
		tokenRefused := errors.Is(err, rpctypes.ErrInvalidAuthToken) || errors.Is(err, rpctypes.ErrAuthOldRevision)
		if !tokenRefused {
			return err
		}
		// Etcd has not done the work, so it is safe to ask again.
	}
	if err := withTimeout(ctx, writeTimeout, m.signIn); err != nil {
		return err
	}
	return withTimeout(ctx, timeout, work)
}

// withTimeout also makes the work fail at once on a member that has no leader.
func withTimeout(ctx context.Context, timeout time.Duration, work func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), timeout)
	defer cancel()
	return work(ctx)
}

func (m *member) signIn(ctx context.Context) error {
	answer, err := m.Authenticate(ctx, m.username, m.password)
	if err != nil {
		return err
	}
	m.token.Store(&answer.Token)
	return nil
}
