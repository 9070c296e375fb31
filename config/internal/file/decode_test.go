package file

import (
	"bytes"
	"testing"
)

func FuzzDecode(f *testing.F) {
	f.Add([]byte("version: 1\nupstreams: [{name: a.io}]\nsigners: {a: &s {cosign: {key: k}}, b: {<<: *s}}\nrules: [{images: '**', require: {atLeast: 1, of: [a, {all: [b]}]}}]"))
	f.Add([]byte("\xff\xfev\x00:\x00"))
	f.Add([]byte("rules: &a [{require: &b {<<: *b, any: *a}}]"))
	f.Fuzz(func(t *testing.T, data []byte) {
		decoded, _, problems := Decode(data)
		if (decoded == nil) == (len(problems) == 0) {
			t.Fatalf("got %v with problems %v", decoded, problems)
		}
		if decoded == nil {
			return
		}
		written, err := Marshal(decoded)
		if err != nil {
			t.Fatal(err)
		}
		again, _, problems := Decode(written)
		if again == nil {
			return // a value that was given but is zero is not written, and may be required
		}
		if rewritten, _ := Marshal(again); !bytes.Equal(written, rewritten) {
			t.Fatalf("the meaning changed: %v\n%s\n%s", problems, written, rewritten)
		}
	})
}
