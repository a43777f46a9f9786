package config

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strings"
	"unicode/utf16"

	"go.yaml.in/yaml/v3"
)

type document struct {
	Current  string `yaml:"current_context"`
	Contexts []struct {
		Name           string
		Cluster, Cache server
	}
}

type server struct {
	Endpoint endpoints
	TLS      struct {
		CAFile   string `yaml:"ca_file"`
		CertFile string `yaml:"cert_file"`
		KeyFile  string `yaml:"key_file"`
	}
}

// endpoints is one text, or a list that is then joined with commas.
type endpoints string

func (e *endpoints) UnmarshalYAML(node *yaml.Node) error {
	if node.Kind != yaml.SequenceNode {
		return node.Decode((*string)(e))
	}
	var list []string
	err := node.Decode(&list)
	*e = endpoints(strings.Join(list, ","))
	return err
}

// readFile gives the file's current context.
func readFile(path string) (Client, error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return Client{}, errors.Unwrap(err)
	}
	var root yaml.Node
	if err := yaml.Unmarshal(toUTF8(content), &root); err != nil {
		return Client{}, err
	}
	if len(root.Content) == 0 || root.Content[0].Tag == "!!null" {
		return Client{}, nil
	}
	foldKeys(&root)
	var file document
	if err := root.Decode(&file); err != nil {
		return Client{}, err
	}
	if file.Current == "" {
		return Client{}, errors.New("current-context is not set")
	}
	var names []string
	for _, context := range file.Contexts {
		if context.Name == file.Current {
			return Client{
				Endpoint:      string(context.Cluster.Endpoint),
				CacheEndpoint: string(context.Cache.Endpoint),
				TLS:           TLS(context.Cluster.TLS),
				CacheTLS:      TLS(context.Cache.TLS),
			}, nil
		}
		names = append(names, context.Name)
	}
	return Client{}, fmt.Errorf("context <%s> not found among [%s]", file.Current, strings.Join(names, ", "))
}

// foldKeys makes letter case, and "-" for "_", make no difference.
func foldKeys(node *yaml.Node) {
	for at, child := range node.Content {
		if node.Kind == yaml.MappingNode && at%2 == 0 {
			child.Value = strings.ReplaceAll(strings.ToLower(child.Value), "-", "_")
		}
		foldKeys(child)
	}
}

// toUTF8 takes any encoding that YAML allows, since such a file starts with a mark or with ASCII.
func toUTF8(content []byte) []byte {
	if len(content) < 4 {
		return content
	}
	var order binary.ByteOrder = binary.LittleEndian
	if content[0] == 0 || content[0] == 0xfe {
		order = binary.BigEndian
	}
	isStart := func(unit uint32) bool { return unit < 0x80 || unit == 0xfeff }
	var runes []rune
	if isStart(order.Uint32(content)) {
		for ; len(content) >= 4; content = content[4:] {
			runes = append(runes, rune(order.Uint32(content)))
		}
		content = []byte(string(runes))
	} else if isStart(uint32(order.Uint16(content))) {
		var units []uint16
		for ; len(content) >= 2; content = content[2:] {
			units = append(units, order.Uint16(content))
		}
		content = []byte(string(utf16.Decode(units)))
	}
	// Some editors add a second mark to a file that has one, and DOS ones end a file with Ctrl-Z.
	return bytes.TrimRight(bytes.TrimLeft(content, "\ufeff"), "\x1a")
}
