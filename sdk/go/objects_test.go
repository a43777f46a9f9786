package flame_test

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"strings"
	"testing"

	"flame"
)

func TestObjectsOfAnySizeComeBack(t *testing.T) {
	ctx := t.Context()
	objects := client.Objects()
	for _, size := range []int{0, 1, 256<<10 - 1, 256 << 10, 1 << 20, 70<<20 + 1} {
		value := make([]byte, size)
		rand.Read(value)
		object := must(objects.Put(ctx, "go/sizes", value))
		expect(t, strings.HasPrefix(object.Key, "go/sizes/"), true)
		expect(t, bytes.Equal(must(objects.Get(ctx, object)), value), true)
		expect(t, objects.Delete(ctx, "go/*"), nil)
		expectError(t, errorOf(objects.Get(ctx, object)), flame.ErrNotFound, "")
	}
}

func TestPatchesAndUpdates(t *testing.T) {
	ctx := t.Context()
	objects := client.Objects()
	changes := func(object flame.ObjectRef, known uint64) (text string) {
		for _, part := range must(objects.Changes(ctx, object, known)) {
			text += fmt.Sprintf("(%s %v)", part.Data, part.IsPatch)
		}
		return text
	}
	base := must(objects.Put(ctx, "go/patches/log", []byte("a")))
	patched := must(objects.Patch(ctx, base, []byte("b")))
	expect(t, changes(base, 0), "(a false)(b true)")
	expect(t, changes(base, base.Version), "(b true)")
	expect(t, changes(base, patched.Version), "")
	expect(t, string(must(objects.Get(ctx, patched))), "a")
	must(objects.Update(ctx, base, []byte("c")))
	expect(t, changes(base, patched.Version), "(c false)")
}

func TestObjectsAreRefusedWithACode(t *testing.T) {
	ctx := t.Context()
	objects := client.Objects()
	expectError(t, errorOf(objects.Put(ctx, "go/../x", make([]byte, 20<<20))), flame.ErrInvalidArgument, "Invalid key")
	expectError(t, errorOf(objects.Get(ctx, flame.ObjectRef{})), flame.ErrInvalidArgument, "no endpoint")
	missing := must(objects.Put(ctx, "go/refused", nil))
	missing.Key += "-not"
	expectError(t, errorOf(objects.Patch(ctx, missing, nil)), flame.ErrNotFound, "")
}

func TestAReferenceHasTheBytesThatPythonUses(t *testing.T) {
	const fields = "\x02endpoint\x00\x02\x00\x00\x00e\x00\x02key\x00\x02\x00\x00\x00k\x00"
	const narrow = "\x2d\x00\x00\x00" + fields + "\x10version\x00\x07\x00\x00\x00\x00"
	const wide = "\x31\x00\x00\x00" + fields + "\x12version\x00\x07\x00\x00\x00\x00\x00\x00\x00\x00"
	want := flame.ObjectRef{Endpoint: "e", Key: "k", Version: 7}
	expect(t, string(must(want.MarshalBinary())), wide)
	for _, document := range []string{narrow, wide} {
		var read flame.ObjectRef
		expect(t, read.UnmarshalBinary([]byte(document)), nil)
		expect(t, read, want)
		for length := 1; length < len(document); length++ {
			cut := append([]byte{byte(length)}, document[1:length]...)
			expectError(t, read.UnmarshalBinary(cut), flame.ErrInvalidArgument, "")
		}
	}
}
