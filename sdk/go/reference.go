package flame

import (
	"bytes"
	"encoding/binary"

	"flame/internal/fault"
)

// The types of BSON that a reference uses. Three fields do not warrant a library.
const (
	bsonString = "\x02"
	bsonInt32  = "\x10"
	bsonInt64  = "\x12"
)

var little = binary.LittleEndian

// ObjectRef refers to an object. It can be a typed payload, or part of one.
type ObjectRef struct {
	// Endpoint is the cache node that owns the object.
	Endpoint string `json:"endpoint"`
	Key      string `json:"key"`
	Version  uint64 `json:"version"`
}

// MarshalBinary gives the bytes that Python's ObjectRef.decode reads.
func (r ObjectRef) MarshalBinary() ([]byte, error) {
	document := make([]byte, 4)
	for _, field := range [][2]string{{"endpoint", r.Endpoint}, {"key", r.Key}} {
		document = append(document, bsonString+field[0]+"\x00"...)
		document = append(little.AppendUint32(document, uint32(len(field[1])+1)), field[1]+"\x00"...)
	}
	document = append(little.AppendUint64(append(document, bsonInt64+"version\x00"...), r.Version), 0)
	little.PutUint32(document, uint32(len(document)))
	return document, nil
}

// UnmarshalBinary reads the bytes that Python's ObjectRef.encode gives.
func (r *ObjectRef) UnmarshalBinary(document []byte) error {
	invalid := fault.New(ErrInvalidArgument, "these bytes are not an object reference")
	if len(document) < 4 || uint64(little.Uint32(document)) != uint64(len(document)) {
		return invalid
	}
	var read ObjectRef
	rest := document[4:]
	for range 3 {
		name, value, _ := bytes.Cut(rest, []byte{0})
		switch field := string(name); {
		case field == bsonString+"endpoint":
			read.Endpoint, rest = cutString(value)
		case field == bsonString+"key":
			read.Key, rest = cutString(value)
		case field == bsonInt32+"version" && len(value) >= 4:
			read.Version, rest = uint64(little.Uint32(value)), value[4:]
		case field == bsonInt64+"version" && len(value) >= 8:
			read.Version, rest = little.Uint64(value), value[8:]
		default:
			return invalid
		}
	}
	if string(rest) != "\x00" || read.Endpoint == "" || read.Key == "" {
		return invalid
	}
	*r = read
	return nil
}

// cutString gives no rest if the string is cut short.
func cutString(value []byte) (text string, rest []byte) {
	if len(value) < 4 {
		return "", nil
	}
	length, rest := uint64(little.Uint32(value)), value[4:]
	if length == 0 || length > uint64(len(rest)) || rest[length-1] != 0 {
		return "", nil
	}
	return string(rest[:length-1]), rest[length:]
}
