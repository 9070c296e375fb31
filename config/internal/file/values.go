package file

import (
	"encoding/json"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/invopop/jsonschema"
)

// List is a list of strings that may be written as one string.
type List []string

// JSONSchema allows both forms.
func (List) JSONSchema() *jsonschema.Schema {
	one := &jsonschema.Schema{Type: "string"}
	return &jsonschema.Schema{OneOf: []*jsonschema.Schema{one, {Type: "array", Items: one}}}
}

// MarshalYAML writes a single value without the list.
func (l List) MarshalYAML() (any, error) {
	if len(l) == 1 {
		return l[0], nil
	}
	return []string(l), nil
}

// MarshalYAML writes a signer's name as a plain string.
func (r Requirement) MarshalYAML() (any, error) {
	type plain Requirement
	if r.Signer != "" {
		return r.Signer, nil
	}
	return plain(r), nil
}

// JSONSchemaExtend allows a signer's name, or a list of one, in place of the mapping.
func (Requirement) JSONSchemaExtend(schema *jsonschema.Schema) {
	mapping := *schema
	listOfOne := &jsonschema.Schema{
		Type: "array", Items: &jsonschema.Schema{Ref: "#/$defs/Requirement"}, MinItems: new(uint64(1)), MaxItems: new(uint64(1)),
	}
	*schema = jsonschema.Schema{OneOf: []*jsonschema.Schema{{Type: "string", Description: "The name of a signer."}, &mapping, listOfOne}}
}

// Duration is a time such as 30s, 5m, 24h or 7d.
type Duration string

// JSONSchema allows a bare 0 too.
func (Duration) JSONSchema() *jsonschema.Schema {
	return &jsonschema.Schema{OneOf: []*jsonschema.Schema{{Type: "string"}, {Const: 0}}}
}

// Or returns the duration, or fallback if it is not set.
func (d Duration) Or(fallback time.Duration) (time.Duration, error) {
	if d == "" {
		return fallback, nil
	}
	value, err := time.ParseDuration(string(d))
	if days, ok := strings.CutSuffix(string(d), "d"); ok {
		var n uint64
		n, err = strconv.ParseUint(days, 10, 15)
		value = time.Duration(n) * 24 * time.Hour
	}
	if err != nil || value < 0 || value > 100*365*24*time.Hour {
		return 0, fmt.Errorf("%q is not a duration; write one such as 30s, 5m, 24h or 7d", d)
	}
	return value, nil
}

// Size is a number of bytes such as 500MB or 50GiB.
type Size string

// JSONSchema allows a plain number too.
func (Size) JSONSchema() *jsonschema.Schema {
	return &jsonschema.Schema{OneOf: []*jsonschema.Schema{{Type: "string"}, {Type: "integer"}}}
}

var sizeSyntax = regexp.MustCompile(`(?i)^(\d+(?:\.\d+)?) ?(?:([kmgt])(i?))?b?$`)

// Or returns the size, or fallback if it is not set.
func (s Size) Or(fallback int64) (int64, error) {
	if s == "" {
		return fallback, nil
	}
	if parts := sizeSyntax.FindStringSubmatch(string(s)); parts != nil {
		value, _ := strconv.ParseFloat(parts[1], 64) // out of range is caught below
		base := 1000.0
		if parts[3] != "" {
			base = 1024
		}
		if parts[2] != "" {
			value *= math.Pow(base, float64(strings.Index(" kmgt", strings.ToLower(parts[2]))))
		}
		if value >= 1 && value < 1<<62 {
			return int64(value), nil
		}
	}
	return 0, fmt.Errorf("%q is not a size above zero; write one such as 500MB or 50GiB", s)
}

var percentSyntax = regexp.MustCompile(`^(\d{1,2}(?:\.\d+)?) ?%$`)

// OrPercent reads a size that may also be a share of something. Both are zero if it is not set, or set to zero.
func (s Size) OrPercent() (size int64, percent float64, err error) {
	if parts := percentSyntax.FindStringSubmatch(string(s)); parts != nil {
		percent, err = strconv.ParseFloat(parts[1], 64)
		return 0, percent, err
	}
	if size, err = s.Or(0); err != nil && s != "0" {
		return 0, 0, fmt.Errorf("%q is not a size or a percentage below 100; write one such as 5GiB or 10%%", s)
	}
	if size > 0 && size <= 100 {
		return 0, 0, fmt.Errorf("%q is only bytes; add %% or a unit", s)
	}
	return size, 0, nil
}

// Schema returns the JSON Schema of a configuration.
func Schema() ([]byte, error) {
	reflector := jsonschema.Reflector{FieldNameTag: "yaml", RequiredFromJSONSchemaTags: true, ExpandedStruct: true, Anonymous: true}
	schema := reflector.Reflect(&File{})
	schema.Title = "Sealgate configuration"
	data, err := json.MarshalIndent(schema, "", "  ")
	return append(data, '\n'), err
}

// AllOf returns a requirement for all of the members, of which there is at least one.
func AllOf(members []Requirement) *Requirement {
	if len(members) == 1 {
		return &members[0]
	}
	return &Requirement{All: members}
}
