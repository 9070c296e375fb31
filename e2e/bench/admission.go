package main

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
)

func admission(b *bench) {
	own := b.root.Issue("webhook", func(c *x509.Certificate) {
		c.IPAddresses, c.ExtKeyUsage = []net.IP{{127, 0, 0, 1}}, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	})
	b.write("webhook.pem", "%s%s", own.PEM(), own.KeyPEM())
	address := freeAddress()
	b.sealgate("sealgate", b.registry.URL, fmt.Sprintf(
		"tls: {cert: webhook.pem, key: webhook.pem}\nauditLog: audit.log\nadmin: %s\nadmission: {listen: %s}\n%s", freeAddress(), address, oneRule))
	roots := x509.NewCertPool()
	roots.AddCert(b.root.Certificate)
	caller := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: clients, TLSClientConfig: &tls.Config{RootCAs: roots}}}
	review := func(body []byte) float64 {
		started := time.Now()
		response, err := caller.Post("https://"+address+"/validate", "application/json", bytes.NewReader(body))
		testkit.Check(err)
		defer response.Body.Close()
		if answer := testkit.Must(io.ReadAll(response.Body)); !bytes.Contains(answer, []byte(`"allowed":true`)) {
			panic(string(answer))
		}
		return 1000 * time.Since(started).Seconds()
	}
	pushed := 0
	newPod := func(images int) []byte {
		var names []string
		for range images {
			pushed++
			repository := b.registry.Repository(fmt.Sprint("app", pushed))
			b.key.Sign(repository, repository.PushImage("v1"))
			names = append(names, fmt.Sprintf("registry.example.com/app%d:v1", pushed))
		}
		return testkit.PodReview(names...).JSON()
	}

	warm := newPod(1)
	review(warm)
	usual, tail := b.latencies("https://"+address+"/validate", warm, "function delay() return 1 end")
	target(fmt.Sprintf("ms for a warm review at the 99th percentile (median %.1f)", usual), tail, 0, 10)
	usual, tail = b.latencies("https://"+address+"/validate", warm, "")
	fmt.Printf("%-62s %8.2f\n", fmt.Sprintf("the same if callers never pause (median %.1f)", usual), tail)

	var ones, tens [][]byte
	for range 15 {
		ones, tens = append(ones, newPod(1)), append(tens, newPod(10))
	}
	b.registry.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		time.Sleep(50 * time.Millisecond)
		next.ServeHTTP(w, r)
	})
	var one, ten []float64
	for i := range ones {
		one, ten = append(one, review(ones[i])), append(ten, review(tens[i]))
	}
	target(fmt.Sprintf("cold pod of ten images (%.0f ms) / of one (%.0f ms)", median(ten), median(one)), ratio(ten, one), 0, 1.5)
}

// latencies has wrk post a body, with more for its script. It returns the median and the 99th percentile, in milliseconds.
func (b *bench) latencies(url string, body []byte, more string) (usual, tail float64) {
	script := b.write("post.lua", `wrk.method, wrk.body = "POST", [==[%s]==]
function done(_, latency) print("percentiles", latency:percentile(50), latency:percentile(99)) end
%s`, body, more)
	var medians, tails []float64
	for range 5 {
		output := testkit.Must(exec.Command("wrk", "-t1", fmt.Sprint("-c", clients), "-d2", "-s", script, url).Output())
		if bytes.Contains(output, []byte("Non-2xx")) {
			panic(string(output))
		}
		medians = append(medians, number(`percentiles\s+(\d+)`, output)/1000)
		tails = append(tails, number(`percentiles\s+\d+\s+(\d+)`, output)/1000)
	}
	return median(medians), median(tails)
}
