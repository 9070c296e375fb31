package upstream

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/sealgate/sealgate/trust"
)

const sentToken = "s3cr3t-t0k3n"

// answerTo returns the error that a body makes of a request with a bearer token.
func answerTo(login Credential, body string) *StatusError {
	request := httptest.NewRequest(http.MethodGet, "/", nil)
	request.Header.Set("Authorization", "Bearer "+sentToken)
	return newStatusError("a.io", refusalOf(request, body), login) //nolint:bodyclose // it is in memory
}

func refusalOf(request *http.Request, body string) *http.Response {
	return &http.Response{StatusCode: http.StatusForbidden, Request: request, Body: io.NopCloser(strings.NewReader(body))}
}

func TestErrorTextHidesALoginAndNothingElse(t *testing.T) {
	stranger := Credential{Username: "stranger", Password: `stranger's p@ss/"word"`}
	long := Credential{RefreshToken: "0123456789abcdefghijklmnopqrstuvwxyz"}
	padding := strings.Repeat("x", textLimit-5)
	for name, c := range map[string]struct {
		login      Credential
		body, want string
	}{
		"no secret":            {stranger, "a strange request", "a strange request"},
		"the name":             {stranger, `{"details": "no user Stranger here"}`, "no user ... here"},
		"a name in a password": {stranger, `bad: stranger's p@ss/"word".`, "bad: ...."},
		"Basic's form":         {Credential{Username: "ci", Password: "pw12"}, "got Y2k6cHcxMg", "got ..."},
		"in a query":           {stranger, "?p=stranger%27s+p%40ss%2f%22word%22&x", "?p=...&x"},
		"in a path":            {stranger, "/stranger%27s%20p@ss%2F%22word%22/", "/.../"},
		"quoted":               {stranger, `got "stranger's p@ss/\"word\""`, `got "..."`},
		"a short name":         {Credential{Username: "ci"}, "insufficient scope for 'ci'", "insufficient scope for '...'"},
		"invalid UTF-8 within": {Credential{}, "bad s3cr3t\xff-t0k3n", "bad ..."},
		"the same in JSON":     {Credential{}, "{\"details\": \"bad s3cr3t\xff-t0k3n\"}", "bad ..."},
		"cleaned into it":      {Credential{Password: "open sesame"}, "bad open\nsesame", "bad ..."},
		"cleaned out of it":    {Credential{Password: "open\x01sesame"}, "bad open\x01sesame", "bad ..."},
		"across the limit":     {Credential{}, padding + sentToken, padding + "..."},
		"cut by the server":    {long, "bad 0123456789abcd [cut]", "bad ... [cut]"},
		"too little to tell":   {long, "bad 0123456789a", "bad 0123456789a"},
		"cut by the reader":    {Credential{}, strings.Repeat(" ", bodyLimit-8) + sentToken, ""},
		"made by the ellipsis": {Credential{Password: "is ...!"}, "it is " + sentToken + "!", ""},
	} {
		if got := answerTo(c.login, c.body).text; got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestErrorTextHidesWhatTheRequestItselfShows(t *testing.T) {
	for _, login := range []Credential{{Username: "stranger", Password: "hunter2"}, {RefreshToken: "stranger hunter2"}} {
		realm := httptest.NewRequest(http.MethodGet, "https://a.io/token", nil).URL
		request, err := tokenRequest(t.Context(), realm, "", nil, login)
		if err != nil {
			t.Fatal(err)
		}
		text := newStatusError("a.io", refusalOf(request, "no stranger hunter2"), Credential{}).text //nolint:bodyclose // it is in memory
		if strings.Trim(text, ". ") != "no" {
			t.Errorf("%+v: %q", login, text)
		}
	}
}

func TestErrorCodeIsShortAndKeepsSecrets(t *testing.T) {
	for code, want := range map[string]string{
		"DENIED":                  "DENIED", // though that is the user's name too
		"DENIED_":                 "..._",
		"PROJECT_POLICY":          "PROJECT_POLICY",
		"BAD_" + sentToken:        "BAD_...",
		strings.Repeat("X", 9999): strings.Repeat("X", codeLimit) + "...",
	} {
		if got := answerTo(Credential{Username: "denied"}, `{"errors":[{"code":"`+code+`"}]}`).Code(); got != want {
			t.Errorf("%.20s: got %q, want %q", code, got, want)
		}
	}
}

func FuzzErrorTextIsShortPrintableAndKeepsSecrets(f *testing.F) {
	for _, body := range []string{
		`{"errors":[{"code":"DENIED","message":"the token s3cr3t-t0k3n\u001b[2J\r\nis bad"}]}`, "<html>", `{"details":1}`,
		strings.Repeat("é", 999), "s3cr3t\xff-t0k3n", `{"errors":[{"code":"stranger"}]}`, "open\tsesame\x00",
	} {
		f.Add(body)
	}
	login := Credential{Username: "stranger", Password: "open sesame?"}
	f.Fuzz(func(t *testing.T, body string) {
		answer := answerTo(login, body)
		for limit, kept := range map[int]string{textLimit: answer.text, codeLimit: answer.code} {
			if len(kept) > limit+len(ellipsis) || kept != trust.Printable(kept) || !utf8.ValidString(kept) {
				t.Errorf("%q became %q", body, kept)
			}
			for _, secret := range []string{sentToken, login.Username, login.Password} {
				if strings.Contains(kept, secret) {
					t.Errorf("%q became %q, which has %q", body, kept, secret)
				}
			}
		}
	})
}
