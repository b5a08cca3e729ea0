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
	endpoint, username, password string
	token                        atomic.Pointer[string]
	// tokenInDoubt is set when a call has run out of time. Etcd's simple tokens name a place in its log, and
	// after a restore it does not refuse an old one: it waits for the log to get that far again.
	tokenInDoubt atomic.Bool
	// unreachable is why the last call found no connection. The client reports only that time ran out.
	unreachable atomic.Pointer[string]
}

func dial(ctx context.Context, endpoint string, o Options) (_ *member, err error) {
	m := &member{endpoint: endpoint, username: o.Username, password: o.Password}
	reconnect := grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.5, MaxDelay: time.Second}, MinConnectTimeout: allPatience}
	m.Client, err = clientv3.New(clientv3.Config{
		Endpoints: []string{endpoint}, TLS: o.TLS, Context: ctx, Logger: zap.NewNop(), MaxUnaryRetries: 2,
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: allPatience, MaxCallSendMsgSize: max(o.MaxRequestBytes, defaultMaxRequest) + 1<<20,
		DialOptions: []grpc.DialOption{grpc.WithConnectParams(reconnect), grpc.WithPerRPCCredentials(m), grpc.WithChainUnaryInterceptor(m.noteCause)},
	})
	return m, err
}

// GetRequestMetadata implements [credentials.PerRPCCredentials].
func (m *member) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	request, _ := credentials.RequestInfoFromContext(ctx)
	if token := m.token.Load(); token != nil && !strings.HasSuffix(request.Method, "/Authenticate") {
		return map[string]string{rpctypes.TokenFieldNameGRPC: *token}, nil
	}
	return nil, nil
}

// RequireTransportSecurity implements [credentials.PerRPCCredentials].
func (m *member) RequireTransportSecurity() bool { return false }

func (m *member) noteCause(ctx context.Context, method string, request, answer any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	err := invoke(ctx, method, request, answer, conn, options...)
	if _, cause, found := strings.Cut(status.Convert(err).Message(), "connection error: desc = "); found {
		m.unreachable.Store(&cause)
	}
	return err
}

// call does work, signed in, with a time limit.
func (m *member) call(ctx context.Context, patience time.Duration, work func(context.Context) error) (err error) {
	limited := func(patience time.Duration, work func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), patience)
		defer cancel()
		return work(ctx)
	}
	needsToken := m.username != "" && (m.tokenInDoubt.Swap(false) || m.token.Load() == nil)
	if !needsToken {
		err = limited(patience, work)
		// Etcd has refused the call, so it can be made again.
		needsToken = m.username != "" && (errors.Is(err, rpctypes.ErrInvalidAuthToken) || errors.Is(err, rpctypes.ErrAuthOldRevision))
	}
	if needsToken {
		if err = limited(writePatience, m.signIn); err == nil {
			err = limited(patience, work)
		}
	}
	if err == nil {
		return nil
	}
	if isOutage(err) {
		m.tokenInDoubt.Store(true)
	}
	cause := m.unreachable.Swap(nil)
	if cause != nil {
		return fmt.Errorf("etcd at %s: %w: %s", m.endpoint, err, *cause)
	}
	return fmt.Errorf("etcd at %s: %w", m.endpoint, err)
}

func (m *member) signIn(ctx context.Context) error {
	answer, err := m.Authenticate(ctx, m.username, m.password)
	if err == nil {
		m.token.Store(&answer.Token)
	}
	return err
}
