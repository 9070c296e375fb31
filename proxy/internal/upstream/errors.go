package upstream

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/sealgate/sealgate/signatures"
)

// StatusError is an answer with a status other than 2xx. One with 404 or 410 is [signatures.ErrNotFound].
type StatusError struct {
	Who        string
	Status     int
	RetryAfter time.Duration

	noToken bool // the token service turned the credentials down; the status is not the registry's
}

func (e *StatusError) Error() string {
	text := fmt.Sprintf("%s answered %d %s", e.Who, e.Status, http.StatusText(e.Status))
	if IsDenied(e) {
		text += ": the repository does not exist, or Sealgate's credentials do not allow it"
	}
	return text
}

// Is makes a 404 or 410 match [signatures.ErrNotFound].
func (e *StatusError) Is(target error) bool {
	return target == signatures.ErrNotFound && (e.Status == http.StatusNotFound || e.Status == http.StatusGone)
}

func statusError(who string, response *http.Response) error {
	discard(response)
	err := &StatusError{Who: who, Status: response.StatusCode}
	value := response.Header.Get("Retry-After")
	if seconds, parseErr := strconv.ParseUint(value, 10, 31); parseErr == nil {
		err.RetryAfter = time.Duration(seconds) * time.Second
	} else if at, parseErr := http.ParseTime(value); parseErr == nil {
		err.RetryAfter = time.Until(at)
	}
	return err
}

// transportError leaves out the URL, which after a redirect can be a credential.
func transportError(who string, err error) error {
	if wrapped := (*url.Error)(nil); errors.As(err, &wrapped) {
		err = wrapped.Err
	}
	return fmt.Errorf("cannot reach %s: %w", who, err)
}

func hasStatus(err error, statuses ...int) bool {
	var answer *StatusError
	return errors.As(err, &answer) && !answer.noToken && slices.Contains(statuses, answer.Status)
}

// IsDenied reports whether the upstream turned down credentials that were fresh.
func IsDenied(err error) bool {
	var answer *StatusError
	return errors.As(err, &answer) && answer.noToken || hasStatus(err, http.StatusUnauthorized, http.StatusForbidden)
}

// IsOutage reports whether err is a failure to answer, as opposed to an answer. A registry that turns
// the request down has answered, whether for its credentials or, as Harbor does with 412, for the image.
func IsOutage(err error) bool {
	if answer := (*StatusError)(nil); errors.As(err, &answer) && answer.Status/100 == 4 {
		return hasStatus(answer, http.StatusProxyAuthRequired, http.StatusRequestTimeout, http.StatusTooManyRequests)
	}
	return err != nil && !errors.Is(err, signatures.ErrNotFound) && !errors.Is(err, signatures.ErrUnusable)
}

// unsupported reports whether err is one of the ways in which registries say that they lack an API.
func unsupported(err error) bool {
	return hasStatus(err, http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, http.StatusNotFound,
		http.StatusMethodNotAllowed, http.StatusNotAcceptable, http.StatusGone, http.StatusNotImplemented)
}
