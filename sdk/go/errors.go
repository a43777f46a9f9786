package flame

import "flame/internal/fault"

// Code is a string type for the stable code of an error, such as "NOT_FOUND". Every error from this
// package wraps one, unless it is a context's. Test for one with errors.Is, or get it with errors.As.
type Code = fault.Code

// Why a call was refused.
const (
	ErrInvalidConfig    = fault.InvalidConfig    // a file, variable or endpoint is wrong
	ErrInvalidArgument  = fault.InvalidArgument  // a bad name, key, spec or typed payload
	ErrInvalidState     = fault.InvalidState     // not now, as when changing an application that has an open session
	ErrNotFound         = fault.NotFound         // no such application, session or object
	ErrAlreadyExists    = fault.AlreadyExists    // the name or id is taken
	ErrSessionClosed    = fault.SessionClosed    // the session takes no more tasks
	ErrTooLarge         = fault.TooLarge         // a payload is over 16 MiB, or the cache is full
	ErrUnauthenticated  = fault.Unauthenticated  // the key or certificate is missing, wrong or revoked
	ErrPermissionDenied = fault.PermissionDenied // the caller may not do that
	ErrUnavailable      = fault.Unavailable      // the manager or the cache is out of reach
	ErrInternal         = fault.Internal         // a server could not use its disk, or Flame has a bug
)

// Why a task did not succeed.
const (
	ErrTaskFailed  = fault.TaskFailed  // the service returned an error or panicked
	ErrCancelled   = fault.Cancelled   // it was cancelled, or its session or client was closed
	ErrTimedOut    = fault.TimedOut    // it ran for longer than the session's Timeout
	ErrCrashed     = fault.Crashed     // its process died
	ErrWorkerLost  = fault.WorkerLost  // its node was lost
	ErrSetupFailed = fault.SetupFailed // no instance could be started
)
