package flame

import (
	"context"
	"io"
	"slices"

	"flame/internal/dial"
	"flame/internal/fault"
	"flame/internal/pb/native"
)

// Values go over the socket in pieces of this size. One under 256 KiB must come whole with its header.
const chunkSize = 1 << 20

var errCutShort = fault.New(ErrUnavailable, "the cache's reply was cut short")

// Objects is the object cache, for values that are too large for a task or shared by many.
// New objects go to one node; every other call goes to the node in the reference.
type Objects struct {
	cache *dial.Cache
}

// Part is an object's base value, or one of its patches.
type Part struct {
	Version uint64
	IsPatch bool
	Data    []byte
}

// Objects gives the configured cache, else the cluster's.
func (c *Client) Objects() *Objects {
	return &Objects{c.cache}
}

// Put stores a value under "app/session/object", or under "app/session" with a new id.
func (o *Objects) Put(ctx context.Context, key string, value []byte) (ObjectRef, error) {
	return o.write(ctx, o.cache.Endpoint, &native.PutHeader{Key: key}, value)
}

// Update replaces the base value, and drops the patches.
func (o *Objects) Update(ctx context.Context, object ObjectRef, value []byte) (ObjectRef, error) {
	return o.write(ctx, object.Endpoint, &native.PutHeader{Key: object.Key}, value)
}

// Patch adds a patch. If the connection breaks half-way it is not sent again, since it may have arrived.
func (o *Objects) Patch(ctx context.Context, object ObjectRef, delta []byte) (ObjectRef, error) {
	return o.write(ctx, object.Endpoint, &native.PutHeader{Key: object.Key, Patch: true}, delta)
}

// Get gives the latest base value, however old the reference is.
func (o *Objects) Get(ctx context.Context, object ObjectRef) ([]byte, error) {
	parts, err := o.Changes(ctx, object, 0)
	if err != nil {
		return nil, err
	}
	if len(parts) == 0 {
		return nil, errCutShort
	}
	return parts[0].Data, nil
}

// Changes gives what a reader that holds a version (0 for none) lacks: nothing, only patches, or the
// base and every patch.
func (o *Objects) Changes(ctx context.Context, object ObjectRef, held uint64) (parts []Part, err error) {
	err = o.call(ctx, object.Endpoint, true, func(ctx context.Context, cache native.CacheClient) error {
		replies, err := cache.Get(ctx, &native.GetRequest{Key: object.Key, KnownVersion: held})
		if err != nil {
			return err
		}
		parts, err = readParts(replies)
		return err
	})
	return parts, err
}

// Delete takes an object's key, "app/session" or "app/*". Matching nothing is no error.
func (o *Objects) Delete(ctx context.Context, key string) error {
	return o.call(ctx, o.cache.Endpoint, true, func(ctx context.Context, cache native.CacheClient) error {
		_, err := cache.Delete(ctx, &native.DeleteRequest{Key: key})
		return err
	})
}

func (o *Objects) call(
	ctx context.Context, endpoint string, repeatable bool, method func(context.Context, native.CacheClient) error,
) error {
	if endpoint == "" && o.cache.Endpoint == "" {
		return fault.New(ErrInvalidConfig, "Cache endpoint not configured: set cache.endpoint or FLAME_CACHE_ENDPOINT")
	}
	if endpoint == "" {
		return fault.New(ErrInvalidArgument, "the object reference has no endpoint")
	}
	return o.cache.Call(ctx, endpoint, repeatable, func(attempt *dial.Attempt) error {
		// This frees a stream that was not read to its end.
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		return method(ctx, native.NewCacheClient(attempt))
	})
}

func (o *Objects) write(
	ctx context.Context, endpoint string, header *native.PutHeader, value []byte,
) (object ObjectRef, err error) {
	header.Size = uint64(len(value))
	err = o.call(ctx, endpoint, !header.Patch, func(ctx context.Context, cache native.CacheClient) error {
		stream, err := cache.Put(ctx)
		if err != nil {
			return err
		}
		// If sending fails, receiving tells why.
		_ = sendValue(stream, header, value)
		_ = stream.CloseSend()
		reply, err := stream.Recv()
		if err != nil && err != io.EOF {
			return err
		}
		stored := reply.GetStored()
		if stored == nil {
			return errCutShort
		}
		object = ObjectRef{stored.Endpoint, stored.Key, stored.Version}
		// Reading to the end saves the stream from a reset.
		_, _ = stream.Recv()
		return nil
	})
	return object, err
}

// sendValue sends the header with the first chunk, and then the other chunks.
func sendValue(stream native.Cache_PutClient, header *native.PutHeader, value []byte) error {
	first := min(len(value), chunkSize)
	if err := stream.Send(&native.PutRequest{Header: header, Data: value[:first]}); err != nil {
		return err
	}
	for chunk := range slices.Chunk(value[first:], chunkSize) {
		if err := stream.Send(&native.PutRequest{Data: chunk}); err != nil {
			return err
		}
	}
	return nil
}

func readParts(replies native.Cache_GetClient) ([]Part, error) {
	var parts []Part
	// The bytes that the last part still lacks.
	var missing uint64
	for {
		reply, err := replies.Recv()
		switch {
		case err == io.EOF && missing == 0:
			return parts, nil
		case err == io.EOF:
			return nil, errCutShort
		case err != nil:
			return nil, err
		}
		header := reply.Header
		isHeaderDue := missing == 0
		if isHeaderDue != (header != nil) {
			return nil, errCutShort
		}
		if header != nil {
			// The size is only the server's word until the bytes arrive.
			buffer := make([]byte, 0, min(header.Size, 1<<30))
			parts = append(parts, Part{Version: header.Version, IsPatch: header.Patch, Data: buffer})
			missing = header.Size
		}
		if uint64(len(reply.Data)) > missing {
			return nil, fault.New(ErrInternal, "the cache sent more than it announced")
		}
		last := &parts[len(parts)-1]
		last.Data = append(last.Data, reply.Data...)
		missing -= uint64(len(reply.Data))
	}
}
