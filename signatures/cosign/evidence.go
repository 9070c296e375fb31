package cosign

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	protobundle "github.com/sigstore/protobuf-specs/gen/pb-go/bundle/v1"
	protorekor "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
	"github.com/sigstore/sigstore-go/pkg/bundle"
	"github.com/sigstore/sigstore/pkg/cryptoutils"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/internal/payload"
	"github.com/sealgate/sealgate/signatures/internal/strictjson"
)

const (
	maxChainLength = 10
	// maxValues is for a bundle or envelope, whose payload is one string, and for a statement's subjects.
	maxValues = 20_000
)

// evidence is a signature or attestation from any storage form. It is untrusted until an authority
// has authenticated it.
type evidence struct {
	signature []byte
	others    [][]byte // the further signatures of an envelope
	payload   []byte   // cosign's payload, or an in-toto statement
	enveloped bool     // what is signed is DSSE's encoding of the payload

	predicateType string // signingPredicate for a signature
	subjects      []subject

	chain      []*x509.Certificate // the leaf first; empty for a bare key
	timestamps [][]byte            // RFC 3161 responses

	bundle  *protobundle.Bundle // set for a Sigstore bundle
	layer   []byte              // set otherwise
	promise string              // the layer's dev.sigstore.cosign/bundle annotation, if any
}

// message returns the bytes that are signed, with no copy of the payload.
func (e *evidence) message() io.Reader {
	var header string
	if e.enveloped { // DSSE's pre-authentication encoding
		header = fmt.Sprintf("DSSEv1 %d %s %d ", len(statementMediaType), statementMediaType, len(e.payload))
	}
	return io.MultiReader(strings.NewReader(header), bytes.NewReader(e.payload))
}

// isBareEnvelope reports whether the layer is a DSSE envelope, as under an .att tag.
func (e *evidence) isBareEnvelope() bool { return e.enveloped && e.bundle == nil }

type subject struct {
	digest      digest.Digest
	reference   string
	annotations map[string]string
}

func (e *evidence) claimsAbout(m *signatures.Manifest) *subject {
	if i := slices.IndexFunc(e.subjects, func(s subject) bool { return m.Is(s.digest) }); i >= 0 {
		return &e.subjects[i]
	}
	return nil
}

func (e *evidence) describe() string {
	if e.predicateType == signingPredicate {
		return "a signature"
	}
	return "an attestation of type " + e.predicateType
}

func readEvidence(layer ocispec.Descriptor, untrusted []byte) (*evidence, error) {
	if err := strictjson.CheckValues(untrusted, maxValues); err != nil {
		return nil, err
	}
	if strings.HasPrefix(layer.MediaType, bundleMediaType) {
		return readBundle(untrusted)
	}
	e, err := readAnnotations(layer)
	if err != nil {
		return nil, err
	}
	e.layer = untrusted
	if layer.MediaType == envelopeMediaType {
		return e, e.readEnvelope(untrusted)
	}
	return e, e.readPayload(untrusted)
}

// readAnnotations returns the part of a signature or envelope that is known before its layer is fetched.
func readAnnotations(layer ocispec.Descriptor) (e *evidence, err error) {
	e = &evidence{promise: layer.Annotations["dev.sigstore.cosign/bundle"]}
	if layer.MediaType != envelopeMediaType {
		e.signature, err = base64.StdEncoding.DecodeString(layer.Annotations[signatureAnnotation])
		if err != nil || len(e.signature) == 0 {
			return nil, errors.New("the signature annotation is missing or not base64")
		}
	}
	// The specification's text and its examples name these annotations differently.
	for _, prefix := range []string{"dev.sigstore.cosign/", "dev.cosignproject.cosign/"} {
		if leaf := layer.Annotations[prefix+"certificate"]; leaf != "" && e.chain == nil {
			text := strings.TrimSpace(leaf) + "\n" + layer.Annotations[prefix+"chain"]
			if e.chain, err = cryptoutils.UnmarshalCertificatesFromPEMLimited([]byte(strings.TrimSpace(text)), maxChainLength); err != nil {
				return nil, fmt.Errorf("malformed certificate: %w", err)
			}
		}
	}
	if text := layer.Annotations["dev.sigstore.cosign/rfc3161timestamp"]; text != "" {
		var stamp struct{ SignedRFC3161Timestamp []byte }
		if err := json.Unmarshal([]byte(text), &stamp); err != nil {
			return nil, fmt.Errorf("malformed timestamp: %w", err)
		}
		e.timestamps = [][]byte{stamp.SignedRFC3161Timestamp}
	}
	return e, nil
}

func (e *evidence) readPayload(untrusted []byte) error {
	claimed, err := payload.Parse(untrusted, payload.Cosign)
	if err != nil {
		return err
	}
	e.payload, e.predicateType = untrusted, signingPredicate
	e.subjects = []subject{{digest: claimed.Digest, reference: claimed.Reference, annotations: claimed.Optional.Text()}}
	return nil
}

func (e *evidence) readEnvelope(untrusted []byte) error {
	var envelope struct {
		PayloadType string
		Payload     anyBase64
		Signatures  []json.RawMessage
	}
	if err := json.Unmarshal(untrusted, &envelope); err != nil {
		return fmt.Errorf("malformed DSSE envelope: %w", err)
	}
	var all [][]byte
	for _, text := range envelope.Signatures {
		var one struct{ Sig anyBase64 }
		if json.Unmarshal(text, &one) == nil { // one that is malformed must not hide the others
			all = append(all, one.Sig)
		}
	}
	if len(all) == 0 {
		return errors.New("malformed DSSE envelope: it has no signature in base64")
	}
	e.signature, e.others = all[0], all[1:]
	return e.readStatement(envelope.PayloadType, envelope.Payload)
}

// anyBase64 decodes from either alphabet, as DSSE requires.
type anyBase64 []byte

func (b *anyBase64) UnmarshalText(text []byte) (err error) {
	encoding := base64.StdEncoding
	if bytes.ContainsAny(text, "-_") {
		encoding = base64.URLEncoding
	}
	*b, err = encoding.AppendDecode(nil, text)
	return err
}

func readBundle(untrusted []byte) (*evidence, error) {
	e := &evidence{bundle: &protobundle.Bundle{}}
	if err := protojson.Unmarshal(untrusted, e.bundle); err != nil {
		return nil, fmt.Errorf("malformed Sigstore bundle: %w", err)
	}
	envelope, material := e.bundle.GetDsseEnvelope(), e.bundle.GetVerificationMaterial()
	if len(envelope.GetSignatures()) == 0 {
		return nil, errors.New("the bundle does not hold a DSSE envelope with one signature")
	}
	e.signature = envelope.GetSignatures()[0].GetSig()
	for _, other := range envelope.GetSignatures()[1:] {
		e.others = append(e.others, other.GetSig())
	}
	envelope.Signatures = envelope.Signatures[:1]
	// Log entries are read only when they are needed: one of a kind that sigstore-go does not know must
	// not spoil a signature that needs no log.
	if _, err := e.bundleWith(nil); err != nil {
		return nil, fmt.Errorf("malformed Sigstore bundle: %w", err)
	}
	encoded := material.GetX509CertificateChain().GetCertificates()
	if leaf := material.GetCertificate(); leaf != nil {
		encoded = append(encoded, leaf)
	}
	for _, der := range encoded[:min(len(encoded), maxChainLength)] {
		cert, err := x509.ParseCertificate(der.GetRawBytes())
		if err != nil {
			return nil, fmt.Errorf("malformed certificate: %w", err)
		}
		e.chain = append(e.chain, cert)
	}
	for _, stamp := range material.GetTimestampVerificationData().GetRfc3161Timestamps() {
		e.timestamps = append(e.timestamps, stamp.GetSignedTimestamp())
	}
	return e, e.readStatement(envelope.GetPayloadType(), envelope.GetPayload())
}

// bundleWith has sigstore-go validate the bundle, with only the given log entries in it.
func (e *evidence) bundleWith(entries []*protorekor.TransparencyLogEntry) (*bundle.Bundle, error) {
	material := &protobundle.VerificationMaterial{Content: e.bundle.GetVerificationMaterial().GetContent(), TlogEntries: entries}
	if chain := material.GetX509CertificateChain().GetCertificates(); len(chain) > 0 { // version 0.3 allows only the leaf
		material.Content = &protobundle.VerificationMaterial_Certificate{Certificate: chain[0]}
	}
	return bundle.NewBundle(&protobundle.Bundle{MediaType: e.bundle.GetMediaType(), Content: e.bundle.GetContent(), VerificationMaterial: material})
}
