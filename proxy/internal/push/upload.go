package push

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/sealgate/sealgate/proxy/internal/upstream"
)

// ErrNoSuchUpload means that a step names something other than an upload to its repository.
var ErrNoSuchUpload = errors.New("no such upload was begun here; with several replicas, send a client's requests to one")

// Step is one request about the upload of a blob.
type Step struct {
	Method string
	Upload string // the id that an earlier step returned, and so not to be trusted; "" begins an upload
	Query  url.Values
	Header http.Header
	Body   io.Reader
	Size   int64 // of Body, or -1
}

// Upload passes a step on. If the upload is to go on, it returns the id for the next step.
func (p *Publisher) Upload(ctx context.Context, step Step) (_ upstream.Written, next string, _ error) {
	at, err := p.addressOf(step)
	if err != nil {
		return upstream.Written{}, "", err
	}
	body, release, err := p.memory.hold(step.Body, step.Size)
	if err != nil {
		return upstream.Written{}, "", err
	}
	defer release()
	written, err := p.Remote.Upload(ctx, p.Remote.Path, upstream.UploadStep{
		Method: step.Method, At: at, Query: step.Query, Header: step.Header, Body: body,
	})
	if err != nil || written.Next == nil {
		return written, "", err
	}
	return written, p.idOf(written), nil
}

// An upload's id is where it goes on, in base 64, so that Sealgate keeps nothing. If that is the repository's own route
// for uploads, any replica can see that it leads nowhere else. Any other address needs a seal after a dot, which shows
// that the upstream gave it out for this repository.
var encoding = base64.RawURLEncoding

func (p *Publisher) idOf(written upstream.Written) string {
	route, address := written.Next.RequestURI(), written.Next.String()
	if own, isOwn := p.Remote.OwnUpload(p.Remote.Path, route); isOwn && own.String() == address && !written.IsRedirect() {
		return encoding.EncodeToString([]byte(route))
	}
	return encoding.EncodeToString([]byte(address)) + "." + p.seal(address)
}

func (p *Publisher) addressOf(step Step) (*url.URL, error) {
	if step.Upload == "" {
		return nil, nil
	}
	encoded, seal, isSealed := strings.Cut(step.Upload, ".")
	untrusted, err := encoding.DecodeString(encoded)
	if err != nil {
		return nil, ErrNoSuchUpload
	}
	if isSealed && hmac.Equal([]byte(seal), []byte(p.seal(string(untrusted)))) {
		return url.Parse(string(untrusted))
	}
	own, isOwn := p.Remote.OwnUpload(p.Remote.Path, string(untrusted))
	if !isOwn || step.Method == http.MethodPost { // whose query could ask for a mount
		return nil, ErrNoSuchUpload
	}
	return own, nil
}

func (p *Publisher) seal(address string) string {
	secret := p.SharedSecret
	if secret == nil {
		secret = p.secret
	}
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte("sealgate upload 1\x00" + p.Repository + "\x00" + address))
	return encoding.EncodeToString(mac.Sum(nil))
}
