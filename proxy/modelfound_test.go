package proxy_test

import (
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/trust"
)

// TestModel found each of these.

func TestModelFoundThatATrialWarnsOnceItsIndexIsSeen(t *testing.T) {
	r := newRig(t)
	child := r.signed("child", 64)
	index := r.repo.PushIndex("v1", child)
	trial := recalling("**", index)
	trial.Audit = true
	r.rules(trial, r.signedRule())
	r.manifest(child).serves(child.Digest).has("Warning", "")
	r.tag("v1").serves(index.Digest).warns("INC-12")
	r.manifest(child).serves(child.Digest).warns("INC-12")
}

func TestModelFoundThatAuditModeExportsWhatIsUndecidedAlone(t *testing.T) {
	r := newRig(t)
	child := r.repo.PushImage("child")
	index := r.repo.PushIndex("v1", child)
	r.key.Attest(r.repo, index, scanType, `{"at":"2020-01-01T00:00:00Z"}`)
	r.key.Attest(r.repo, child, scanType, `{}`)
	rule := r.auditRule()
	rule.Require = testkit.Must(trust.NewestAttestation(rule.Require.(trust.Signer), scanType, "", "timestamp(predicate.at)"))
	r.rules(rule)
	r.export(selecting(":child"))

	r.tag("v1").serves(index.Digest) // which admits the child, and must not make its export harder
	r.reload()
	r.export(selecting(":child"))
}
