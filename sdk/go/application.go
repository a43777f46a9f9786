package flame

import (
	"context"
	"errors"

	"google.golang.org/protobuf/proto"

	"flame/internal/fault"
	v1 "flame/internal/pb/v1"
)

// RegisterApplication registers a new application. If the name is taken, it gives [ErrAlreadyExists].
func (c *Client) RegisterApplication(ctx context.Context, name string, spec ApplicationSpec) error {
	wanted, err := spec.message()
	if err != nil {
		return err
	}
	repeated, err := c.change(ctx, func(frontend v1.FrontendClient) (*v1.Result, error) {
		return frontend.RegisterApplication(ctx, &v1.RegisterApplicationRequest{Name: name, Application: wanted})
	})
	if repeated && errors.Is(err, ErrAlreadyExists) {
		// Replies hide the values of secrets.
		for secret := range wanted.Secrets {
			wanted.Secrets[secret] = ""
		}
		if c.isRegisteredAs(ctx, name, wanted) {
			return nil
		}
	}
	return err
}

// PutApplication registers the application, or updates it if it differs or has secrets. An update
// gives [ErrInvalidState] while the application has an open session.
func (c *Client) PutApplication(ctx context.Context, name string, spec ApplicationSpec) error {
	if err := c.RegisterApplication(ctx, name, spec); !errors.Is(err, ErrAlreadyExists) {
		return err
	}
	wanted, err := spec.message()
	if err != nil {
		return err
	}
	if c.isRegisteredAs(ctx, name, wanted) {
		return nil
	}
	_, err = c.change(ctx, func(frontend v1.FrontendClient) (*v1.Result, error) {
		return frontend.UpdateApplication(ctx, &v1.UpdateApplicationRequest{Name: name, Application: wanted})
	})
	return err
}

// UnregisterApplication removes an application that has no open session, with its closed ones.
func (c *Client) UnregisterApplication(ctx context.Context, name string) error {
	repeated, err := c.change(ctx, func(frontend v1.FrontendClient) (*v1.Result, error) {
		return frontend.UnregisterApplication(ctx, &v1.UnregisterApplicationRequest{Name: name})
	})
	if repeated && errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

func (c *Client) isRegisteredAs(ctx context.Context, name string, wanted *v1.ApplicationSpec) bool {
	found, err := call(ctx, c, func(frontend v1.FrontendClient, _ bool) (*v1.Application, error) {
		return frontend.GetApplication(ctx, &v1.GetApplicationRequest{Name: name})
	})
	return err == nil && proto.Equal(found.Spec, wanted)
}

// change makes a call whose reply may be a failure, and says whether an earlier try may have taken effect.
func (c *Client) change(
	ctx context.Context, method func(v1.FrontendClient) (*v1.Result, error),
) (repeated bool, err error) {
	result, err := call(ctx, c, func(frontend v1.FrontendClient, again bool) (*v1.Result, error) {
		repeated = again
		return method(frontend)
	})
	if result.GetReturnCode() != 0 {
		err = fault.New(Code(result.GetErrorCode()), result.GetMessage())
	}
	return repeated, err
}
