// Package envoy puts a guard behind Envoy's external authorization filter, ext_authz v3 over gRPC.
package envoy

import (
	"context"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	auth "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	kinds "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/agentroot/agentroot/internal/wire"
	"github.com/agentroot/agentroot/sidecar/guard"
)

// Serve answers Envoy until ctx ends. maxBody is the guard's: a check carries a body of that size, and the headers.
func Serve(ctx context.Context, listener net.Listener, g *guard.Guard, maxBody int64) error {
	server := grpc.NewServer(grpc.MaxRecvMsgSize(int(maxBody) + 1<<20))
	auth.RegisterAuthorizationServer(server, &service{guard: g})
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	defer time.AfterFunc(5*time.Second, server.Stop).Stop()
	server.GracefulStop()
	return nil
}

type service struct {
	auth.UnimplementedAuthorizationServer
	guard *guard.Guard
}

// Check never fails, since Envoy can be set to let a request through when it does.
func (s *service) Check(ctx context.Context, check *auth.CheckRequest) (*auth.CheckResponse, error) {
	r := request(check.GetAttributes())
	pass, answer := s.guard.Check(r.WithContext(ctx))
	if pass == nil {
		return deny(answer), nil
	}
	return allow(pass, r.Header), nil
}

func allow(pass *guard.Pass, sent http.Header) *auth.CheckResponse {
	ok, vouched := &auth.OkHttpResponse{}, pass.Headers()
	for _, name := range slices.Sorted(maps.Keys(vouched)) {
		if vouched[name] != "" {
			ok.Headers = append(ok.Headers, overwrite(name, vouched[name]))
		} else {
			ok.HeadersToRemove = append(ok.HeadersToRemove, strings.ToLower(name)) // Envoy may have kept one from us
		}
	}
	// Envoy removes after it has set, so no name may be in both lists.
	for name := range sent {
		if _, known := vouched[name]; !known && (strings.HasPrefix(name, "X-Agent-") || wire.Disguised(name)) {
			ok.HeadersToRemove = append(ok.HeadersToRemove, strings.ToLower(name))
		}
	}
	return &auth.CheckResponse{
		Status:          status.New(codes.OK, "").Proto(),
		HttpResponse:    &auth.CheckResponse_OkResponse{OkResponse: ok},
		DynamicMetadata: claims(pass),
	}
}

// claims are for Envoy's later filters and its access log.
func claims(pass *guard.Pass) *structpb.Struct {
	known := map[string]string{"agent_id": pass.AgentID, "workload": pass.Workload, "chain": strings.Join(pass.Chain, " "), "scope": pass.Scope}
	if s := pass.Signer; s != nil {
		maps.Copy(known, map[string]string{"control_type": s.ControlType, "key_id": s.KeyID, "operator": s.Operator, "binding_hash": s.BindingHash})
	}
	fields := map[string]*structpb.Value{}
	for name, value := range known {
		if value != "" {
			fields[name] = structpb.NewStringValue(value)
		}
	}
	return &structpb.Struct{Fields: fields}
}

// deny has Envoy answer the client itself. That is also how the resource's metadata is served.
func deny(answer *guard.Answer) *auth.CheckResponse {
	denied := &auth.DeniedHttpResponse{Status: &kinds.HttpStatus{Code: kinds.StatusCode(answer.Status)}, Body: string(answer.Body)}
	for _, name := range slices.Sorted(maps.Keys(answer.Header)) {
		denied.Headers = append(denied.Headers, overwrite(name, answer.Header.Get(name)))
	}
	code := codes.PermissionDenied
	if answer.Status == http.StatusUnauthorized {
		code = codes.Unauthenticated
	}
	return &auth.CheckResponse{Status: status.New(code, "").Proto(), HttpResponse: &auth.CheckResponse_DeniedResponse{DeniedResponse: denied}}
}

func overwrite(name, value string) *core.HeaderValueOption {
	return &core.HeaderValueOption{
		Header:       &core.HeaderValue{Key: strings.ToLower(name), Value: value},
		AppendAction: core.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD,
	}
}
