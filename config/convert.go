package config

import (
	"errors"

	"github.com/sealgate/sealgate/config/internal/convert"
)

// ConvertOptions name another tool's policy.
type ConvertOptions struct {
	// Files is one containers policy.json, one notation trustpolicy.json, or any number of files of
	// Sigstore ClusterImagePolicy resources.
	Files       []string
	RegistriesD string   // the folder of lookaside settings that goes with a policy.json
	TrustStore  string   // notation's truststore folder; default: beside the trust policy
	Upstreams   []string // registries to add to those that the policy names
}

// Convert returns a Sealgate configuration for another tool's policy, and notes on what differs. What
// cannot be expressed is an error that names it.
func Convert(options ConvertOptions) (yaml []byte, notes []string, err error) {
	if len(options.Files) == 0 {
		return nil, nil, errors.New("no policy file is given")
	}
	return convert.Convert(convert.Options(options))
}
