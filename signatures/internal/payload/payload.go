// Package payload reads the JSON document that simple signing defines and cosign borrows.
package payload

import (
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/signatures/internal/strictjson"
)

// Dialect is the value of critical.type, which also selects the rules of parsing.
type Dialect string

// The two dialects.
const (
	Atomic Dialect = "atomic container signature"
	Cosign Dialect = "cosign container image signature"
)

// Payload is what a signature says about an image.
type Payload struct {
	Digest    digest.Digest
	Reference string
	Optional  strictjson.Object
}

// Parse reads a payload strictly: containers-signature(5), "JSON processing and forward compatibility".
func Parse(data []byte, dialect Dialect) (Payload, error) {
	p, err := parse(data, dialect)
	if err != nil {
		return Payload{}, fmt.Errorf("invalid payload: %w", err)
	}
	return p, nil
}

func parse(data []byte, dialect Dialect) (p Payload, err error) {
	top, err := strictjson.Parse(data)
	if err != nil {
		return p, err
	}
	if err := top.Only("critical", "optional"); err != nil {
		return p, err
	}
	critical, err := top.Object("critical", "type", "image", "identity")
	if err != nil {
		return p, err
	}
	if kind, err := critical.String("type"); err != nil || Dialect(kind) != dialect {
		return p, fmt.Errorf("critical.type is %.100q, not %q", kind, dialect)
	}
	identity, err := critical.Object("identity", "docker-reference")
	if err != nil {
		return p, err
	}
	if p.Reference, err = identity.String("docker-reference"); err != nil {
		return p, err
	}
	if p.Digest, err = imageDigest(critical, dialect); err != nil {
		return p, err
	}
	if dialect == Cosign && !top.Has("optional") {
		return p, nil
	}
	if p.Optional, err = top.Object("optional"); err != nil {
		return p, err
	}
	if dialect == Atomic {
		err = checkOptional(p.Optional)
	}
	return p, err
}

func imageDigest(critical strictjson.Object, dialect Dialect) (digest.Digest, error) {
	image, err := critical.Object("image")
	if err != nil {
		return "", err
	}
	member := "docker-manifest-digest"
	if old := "Docker-manifest-digest"; dialect == Cosign && image.Has(old) {
		member = old
	}
	if err := image.Only(member); err != nil {
		return "", fmt.Errorf("image: %w", err)
	}
	value, err := image.String(member)
	if err != nil {
		return "", err
	}
	return digest.Parse(value)
}

func checkOptional(optional strictjson.Object) error {
	if optional["creator"] != nil {
		if _, err := optional.String("creator"); err != nil {
			return err
		}
	}
	if optional["timestamp"] != nil && !isInt64(optional["timestamp"]) {
		return errors.New("optional.timestamp is not a 64-bit integer")
	}
	return nil
}

// isInt64 accepts any spelling of a whole number, such as 1.5e9, as containers/image does.
func isInt64(number []byte) bool {
	if _, err := strconv.ParseInt(string(number), 10, 64); err == nil {
		return true
	}
	value, err := strconv.ParseFloat(string(number), 64)
	return err == nil && value == math.Trunc(value) && math.Abs(value) < 1<<63
}
