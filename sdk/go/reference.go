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
	// The first four bytes are for the length.
	document := make([]byte, 4)
	document = appendString(document, "endpoint", r.Endpoint)
	document = appendString(document, "key", r.Key)
	document = append(document, bsonInt64+"version\x00"...)
	document = little.AppendUint64(document, r.Version)
	document = append(document, 0)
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
			read.Version = uint64(little.Uint32(value))
			rest = value[4:]
		case field == bsonInt64+"version" && len(value) >= 8:
			read.Version = little.Uint64(value)
			rest = value[8:]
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

func appendString(document []byte, name, text string) []byte {
	document = append(document, bsonString+name+"\x00"...)
	document = little.AppendUint32(document, uint32(len(text)+1))
	return append(document, text+"\x00"...)
}

// cutString gives no rest if the string is cut short.
func cutString(value []byte) (text string, rest []byte) {
	if len(value) < 4 {
		return "", nil
	}
	length := uint64(little.Uint32(value))
	rest = value[4:]
	if length == 0 || length > uint64(len(rest)) || rest[length-1] != 0 {
		return "", nil
	}
	return string(rest[:length-1]), rest[length:]
}
