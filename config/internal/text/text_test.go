package text

import (
	"bytes"
	"testing"
	"unicode/utf8"
)

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xfe\xff\x00a\x00\r\x00\n"))
	f.Add([]byte("  -----BEGIN X-----\r\n  AA==\r\n  -----END X-----"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, err := Decode(data); err == nil && (!utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00")) {
			t.Fatalf("%q gives %q", data, text)
		}
		// A binary OpenPGP key must come through untouched.
		if key := append([]byte{0x99}, data...); !bytes.Equal(Armored(key), key) {
			t.Fatalf("%q was changed", key)
		}
	})
}
