package dial

import (
	"context"
	"errors"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"flame/internal/fault"
)

const (
	// RetryPause is the wait between two tries at a server that is away.
	RetryPause = 100 * time.Millisecond
	// A server that is starting beside its client gets this long to listen.
	firstPatience = 2 * time.Second
	// A manager that answers with this has done nothing.
	standby = "this manager is a standby"
)

// Attempt is one try at one call. Generated clients take it as their connection.
type Attempt struct {
	// Again is set if an earlier try may have taken effect.
	Again bool

	channel *grpc.ClientConn
	trailer metadata.MD
	peer    peer.Peer
	stream  grpc.ClientStream
	// wasIgnored is set if a standby answered.
	wasIgnored bool
}

// Invoke implements grpc.ClientConnInterface.
func (a *Attempt) Invoke(ctx context.Context, method string, request, reply any, options ...grpc.CallOption) error {
	options = append(options, grpc.Trailer(&a.trailer), grpc.Peer(&a.peer))
	return a.channel.Invoke(ctx, method, request, reply, options...)
}

// NewStream implements grpc.ClientConnInterface.
func (a *Attempt) NewStream(
	ctx context.Context, kind *grpc.StreamDesc, method string, options ...grpc.CallOption,
) (stream grpc.ClientStream, err error) {
	a.stream, err = a.channel.NewStream(ctx, kind, method, options...)
	return a.stream, err
}

func (a *Attempt) mayHaveArrived() bool {
	wasSent := a.stream != nil || a.peer.Addr != nil
	return a.Again || (wasSent && !a.wasIgnored)
}

// run makes the call, and gives a failure its stable code.
func (a *Attempt) run(ctx context.Context, call func(*Attempt) error) error {
	err := call(a)
	failure, isStatus := status.FromError(err)
	if err == nil || !isStatus {
		return err
	}
	// The server may notice a deadline before the context does.
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		<-ctx.Done()
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	a.wasIgnored = strings.Contains(failure.Message(), standby)
	if a.stream != nil {
		a.trailer = a.stream.Trailer()
	}
	if sent := a.trailer.Get("flame-code"); len(sent) > 0 {
		return fault.New(fault.Code(sent[0]), failure.Message())
	}
	code := fault.Internal
	switch failure.Code() {
	case codes.Unavailable, codes.Canceled:
		return fault.New(fault.Unavailable, rootCause(failure.Message()))
	case codes.Internal:
		if strings.Contains(failure.Message(), "RST_STREAM") {
			code = fault.Unavailable
		}
	case codes.NotFound:
		code = fault.NotFound
	case codes.InvalidArgument:
		code = fault.InvalidArgument
	case codes.OutOfRange, codes.ResourceExhausted:
		code = fault.TooLarge
	case codes.Unauthenticated:
		code = fault.Unauthenticated
	case codes.PermissionDenied:
		code = fault.PermissionDenied
	case codes.Unimplemented:
		return fault.Errorf(fault.InvalidConfig, "the server lacks a call that this client needs; "+
			"check the endpoint, and that the cluster is as new as the client (%v)", err)
	}
	return fault.New(code, failure.Message())
}

// rootCause drops gRPC's wrapping of a failed connection.
func rootCause(message string) string {
	if _, cause, found := strings.Cut(message, `desc = "`); found {
		message = strings.TrimSuffix(cause, `"`)
	}
	message = strings.TrimPrefix(message, "transport: ")
	return strings.TrimPrefix(message, "Error while dialing: ")
}

// IsAway says whether an error calls for another try.
func IsAway(err error) bool {
	return errors.Is(err, fault.Unavailable)
}

func pause(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(RetryPause):
		return nil
	}
}
