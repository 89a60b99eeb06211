"""A trial that is written in three languages."""

TRIAL = """format = 1
id = "tri"
name = "TRIO"
phone = "+15005550008"
helpline = "+442079460000"
blinding = "open"
voice = "Polly.Amy"
languages = ["fr", "es"]
factors = [{ name = "sex" }]
method = { kind = "simple" }

[[arms]]
name = "Observation"
label = { fr = "Surveillance", es = "Vigilancia" }
spoken = { fr = "simple surveillance", es = "solo vigilancia" }
[[arms]]
name = "5-FU"
spoken = { en = "five F U", fr = "cinq F U", es = "cinco efe u" }

[[questions]]
name = "consent"
type = "yes_no"
require = "yes"
ask = { en = "Consent given?", fr = "Consentement signé ?", es = "¿Ha dado su consentimiento?" }
label = { fr = "Consentement", es = "Consentimiento" }
[[questions]]
name = "sex"
type = "choice"
ask = { en = "Sex?", fr = "Quel sexe ?", es = "¿Sexo?" }
label = { fr = "Sexe", es = "Sexo" }
choices = [
    { name = "Female", label = { fr = "Femme", es = "Mujer" } },
    { name = "Male", label = { fr = "Homme", es = "Hombre" } },
]
[[questions]]
name = "weight"
type = "number"
decimals = 1
eligible = { min = 40.5 }
ask = { en = "Weight?", fr = "Quel poids ?", es = "¿Peso?" }
label = { fr = "Poids", es = "Peso" }
unit = { en = "kilos", fr = "kilos", es = "kilos" }
[[questions]]
name = "born"
type = "date"
ask = { en = "Date of birth?", fr = "Date de naissance ?", es = "¿Fecha de nacimiento?" }
label = { fr = "Naissance", es = "Nacimiento" }
"""
BLINDED = TRIAL.replace('"open"', '"double"')
