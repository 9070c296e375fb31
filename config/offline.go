package config

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/trust"
)

// TrustFile is trust material to carry across an air gap.
type TrustFile struct {
	Name    string
	Content []byte
	Use     string // how to name it in the configuration
}

// OfflineTrust fetches what the signers would otherwise fetch at pull time: each Sigstore root that comes
// by TUF, and the CRLs of the trusted certificates behind the decisions.
func (c *Config) OfflineTrust(ctx context.Context, decisions []*trust.Decision) (files []TrustFile, err error) {
	for _, signer := range slices.Sorted(maps.Keys(c.tufRoots)) {
		file := TrustFile{Name: fileName(signer) + ".trusted_root.json", Use: "give it as trustedRoot of signer " + signer}
		root, err := c.tufRoots[signer].Get(ctx)
		if err == nil {
			file.Content, err = root.MarshalJSON()
		}
		if err != nil {
			return nil, fmt.Errorf("the trusted root of signer %s: %w", signer, err)
		}
		files = append(files, file)
	}
	var addresses []string
	for _, d := range decisions {
		addresses = appendCRLs(addresses, &d.Reason)
	}
	slices.Sort(addresses)
	for _, address := range slices.Compact(addresses) {
		file, err := c.fetchCRL(ctx, address)
		if err != nil {
			return nil, fmt.Errorf("the CRL %s: %w", address, err)
		}
		files = append(files, file)
	}
	return files, nil
}

func fileName(signer string) string {
	if aliasSyntax.MatchString(signer) {
		return signer
	}
	return digest.FromString(signer).Encoded()[:12]
}

func appendCRLs(addresses []string, reason *trust.Reason) []string {
	for _, finding := range reason.Findings {
		for _, address := range finding.CRLs {
			if strings.HasPrefix(address, "http") { // a certificate may name an LDAP copy too
				addresses = append(addresses, address)
			}
		}
	}
	for i := range reason.Reasons {
		addresses = appendCRLs(addresses, &reason.Reasons[i])
	}
	return addresses
}

func (c *Config) fetchCRL(ctx context.Context, address string) (file TrustFile, err error) {
	if c.client == nil {
		return file, errors.New("it cannot be fetched offline")
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return file, err
	}
	response, err := c.client.Do(request)
	if err != nil {
		return file, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return file, fmt.Errorf("HTTP status %d", response.StatusCode)
	}
	if file.Content, err = io.ReadAll(io.LimitReader(response.Body, maxFileSize)); err != nil {
		return file, err
	}
	list, err := x509.ParseRevocationList(file.Content)
	if err != nil {
		return file, err
	}
	file.Name = digest.FromString(address).Encoded()[:12] + ".crl"
	file.Use = fmt.Sprintf("the CRL of %s, good until %s; give it, or this folder, in crls", list.Issuer, list.NextUpdate.UTC().Format(time.RFC3339))
	return file, nil
}
