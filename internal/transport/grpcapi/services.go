package grpcapi

import (
	"cmp"
	"context"

	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
	pb "github.com/vouchsafe-sts/vouchsafe/sts/proto/vouchsafe/v1"
)

// services implements every RPC service. Each method converts its message, calls the core and converts the result.
type services struct{ Config }

// A question has the fields that a single evaluation and a batch share.
type question interface {
	GetToken() string
	GetPrincipalId() string
	GetAction() string
	GetResource() string
	GetContext() *structpb.Struct
	GetAudience() string
	GetAttestationToken() string
	GetProof() string
	GetProofMethod() string
	GetProofUrl() string
	GetExplain() bool
}

func evaluateRequestOf(q question) (api.EvaluateRequest, error) {
	requestContext, err := contextOf(q.GetContext())
	if err != nil {
		return api.EvaluateRequest{}, err
	}
	return api.EvaluateRequest{
		Token:            q.GetToken(),
		PrincipalID:      q.GetPrincipalId(),
		Action:           q.GetAction(),
		Resource:         q.GetResource(),
		Context:          requestContext,
		Audience:         q.GetAudience(),
		AttestationToken: q.GetAttestationToken(),
		Proof:            q.GetProof(),
		ProofMethod:      q.GetProofMethod(),
		ProofURL:         q.GetProofUrl(),
		Explain:          q.GetExplain(),
	}, nil
}

func batchRequestOf(in *pb.EvaluateBatchRequest) (api.BatchRequest, error) {
	shared, err := evaluateRequestOf(in)
	if err != nil {
		return api.BatchRequest{}, err
	}
	accesses := make([]api.Access, len(in.GetRequests()))
	for i, access := range in.GetRequests() {
		accessContext, err := contextOf(access.GetContext())
		if err != nil {
			return api.BatchRequest{}, err
		}
		accesses[i] = api.Access{Action: access.GetAction(), Resource: access.GetResource(), Context: accessContext}
	}
	return api.BatchRequest{EvaluateRequest: shared, Requests: accesses}, nil
}

func evaluateResponseOf(d *api.Decision) *pb.EvaluateResponse {
	return &pb.EvaluateResponse{
		Allowed:     d.Allowed,
		DecisionId:  d.DecisionID,
		Code:        string(d.Code),
		Reason:      d.Reason,
		TeePubkey:   string(d.TEEPubKey),
		Binding:     d.Binding,
		Role:        d.Role,
		Statement:   d.Statement,
		Explanation: string(d.Explanation),
	}
}

func (s *services) Evaluate(ctx context.Context, in *pb.EvaluateRequest) (*pb.EvaluateResponse, error) {
	req, err := evaluateRequestOf(in)
	if err != nil {
		return nil, err
	}
	decision, err := s.Service.Evaluate(ctx, callOf(ctx).Caller, req)
	if err != nil {
		return nil, err
	}
	return evaluateResponseOf(&decision), nil
}

func (s *services) EvaluateBatch(ctx context.Context, in *pb.EvaluateBatchRequest) (*pb.EvaluateBatchResponse, error) {
	req, err := batchRequestOf(in)
	if err != nil {
		return nil, err
	}
	decisions, err := s.Service.EvaluateBatch(ctx, callOf(ctx).Caller, req)
	if err != nil {
		return nil, err
	}
	results := make([]*pb.EvaluateResponse, len(decisions))
	for i := range decisions {
		results[i] = evaluateResponseOf(&decisions[i])
	}
	return &pb.EvaluateBatchResponse{Results: results}, nil
}

func (s *services) Challenge(context.Context, *pb.ChallengeRequest) (*pb.ChallengeResponse, error) {
	c := s.Service.Challenge()
	return &pb.ChallengeResponse{Nonce: c.Nonce, ExpiresAt: timestamppb.New(c.ExpiresAt)}, nil
}

func (s *services) AssumeRole(ctx context.Context, in *pb.AssumeRoleRequest) (*pb.AssumeRoleResponse, error) {
	requestContext, err := contextOf(in.GetContext())
	if err != nil {
		return nil, err
	}
	session, err := s.Service.AssumeRole(ctx, callOf(ctx).Caller, api.AssumeRoleRequest{
		PrincipalID:              in.GetPrincipalId(),
		RoleID:                   in.GetRoleId(),
		AttestationToken:         in.GetAttestationToken(),
		RequestedDurationSeconds: uint64(in.GetRequestedDurationSeconds()),
		SessionName:              in.GetSessionName(),
		Audience:                 in.GetAudience(),
		Context:                  requestContext,
	})
	if err != nil {
		return nil, err
	}
	return &pb.AssumeRoleResponse{
		Token:      session.Token,
		TokenType:  session.TokenType,
		ExpiresAt:  timestamppb.New(session.ExpiresAt),
		DecisionId: session.DecisionID,
	}, nil
}

func (s *services) Issue(ctx context.Context, in *pb.IssueRequest) (*pb.IssueResponse, error) {
	call := callOf(ctx)
	req := api.TokenRequest{Audience: in.GetAud(), Scopes: in.GetScopes(), TTLSeconds: uint64(in.GetTtlSeconds())}
	t, err := s.SignIn.Token(ctx, call.Caller, call.Certificate, req)
	if err != nil {
		return nil, err
	}
	return &pb.IssueResponse{
		AccessToken: t.AccessToken,
		TokenType:   t.TokenType,
		ExpiresIn:   uint32(t.ExpiresIn),
		Jti:         t.ID,
	}, nil
}

// callerAndToken returns the caller, and the token that a request is about.
// If only one of the bearer token and the message's token is given, it is used for both.
func callerAndToken(ctx context.Context, token string) (sts.Caller, string) {
	caller := callOf(ctx).Caller
	caller.Bearer = cmp.Or(caller.Bearer, token)
	return caller, cmp.Or(token, caller.Bearer)
}

func (s *services) Validate(ctx context.Context, in *pb.ValidateRequest) (*pb.ValidateResponse, error) {
	caller, token := callerAndToken(ctx, in.GetToken())
	t, err := s.Service.Introspect(ctx, caller, token)
	if err != nil {
		return nil, err
	}
	if !t.Active {
		return nil, api.Errorf(api.InvalidToken, "the token does not stand, or is not yours to see")
	}
	return &pb.ValidateResponse{
		Active:    t.Active,
		TokenType: t.TokenType,
		Iss:       t.Issuer,
		Sub:       t.Subject,
		Aud:       t.Audience,
		Scope:     t.Scope,
		Jti:       t.ID,
		Iat:       t.IssuedAt,
		Exp:       t.ExpiresAt,
		Cnf:       t.Confirmation,
		Tenant:    t.Tenant,
		Role:      t.Role,
		Env:       string(t.Env),
	}, nil
}

func (s *services) Renew(ctx context.Context, in *pb.RenewRequest) (*pb.RenewResponse, error) {
	caller, token := callerAndToken(ctx, in.GetToken())
	caller.Bearer = token
	t, err := s.Service.Renew(ctx, caller)
	if err != nil {
		return nil, err
	}
	return &pb.RenewResponse{
		AccessToken: t.AccessToken,
		TokenType:   t.TokenType,
		ExpiresIn:   uint32(t.ExpiresIn),
		Jti:         t.ID,
	}, nil
}

func (s *services) Revoke(ctx context.Context, in *pb.RevokeRequest) (*pb.RevokeResponse, error) {
	caller, token := callerAndToken(ctx, in.GetToken())
	if err := s.Service.Revoke(ctx, caller, token, ""); err != nil {
		return nil, err
	}
	return new(pb.RevokeResponse), nil
}
