// Package fault makes errors that carry one of the stable codes of docs/errors.md.
package fault

import (
	"cmp"
	"fmt"
)

// Code is a stable error code. It is an error itself, so that errors.Is can look for it.
type Code string

const (
	InvalidConfig    Code = "INVALID_CONFIG"
	InvalidArgument  Code = "INVALID_ARGUMENT"
	InvalidState     Code = "INVALID_STATE"
	NotFound         Code = "NOT_FOUND"
	AlreadyExists    Code = "ALREADY_EXISTS"
	SessionClosed    Code = "SESSION_CLOSED"
	TooLarge         Code = "TOO_LARGE"
	Unauthenticated  Code = "UNAUTHENTICATED"
	PermissionDenied Code = "PERMISSION_DENIED"
	Unavailable      Code = "UNAVAILABLE"
	Internal         Code = "INTERNAL"
	TaskFailed       Code = "TASK_FAILED"
	Cancelled        Code = "CANCELLED"
	TimedOut         Code = "TIMED_OUT"
	Crashed          Code = "CRASHED"
	WorkerLost       Code = "WORKER_LOST"
	SetupFailed      Code = "SETUP_FAILED"
)

func (c Code) Error() string { return string(c) }

type coded struct {
	code    Code
	message string
}

func (e *coded) Error() string { return e.message }
func (e *coded) Unwrap() error { return e.code }

// New makes an error that reads as the message and wraps the code.
func New(code Code, message string) error {
	code = cmp.Or(code, Internal)
	return &coded{code, cmp.Or(message, string(code))}
}

// Errorf is New with a formatted message.
func Errorf(code Code, format string, arguments ...any) error {
	return New(code, fmt.Sprintf(format, arguments...))
}
