"""The least that a webhook can cost: a signature, one durable insert and a line of TwiML, under
the gateway's own server and database settings."""

import sys

from flask import Flask, Response, abort, request
from sqlalchemy import Column, Integer, MetaData, String, Table
from twilio.request_validator import RequestValidator
from twilio.twiml.voice_response import VoiceResponse

from ivrs.operations import server
from ivrs.settings import Settings
from ivrs.store.database import Database


def main(port):
    settings, app = Settings(), Flask("floor")
    database, validator = Database(settings.database), RequestValidator(settings.twilio_auth_token)
    presses = Table(
        "floor", MetaData(), Column("id", Integer, primary_key=True), Column("keys", String)
    )
    presses.create(database.engine)
    database.close()
    insert = presses.insert()

    @app.post("/twilio/voice")
    def voice():
        if not validator.validate(request.url, request.form, request.headers["X-Twilio-Signature"]):
            abort(403)
        with database.writer.begin() as connection:
            connection.execute(insert, {"keys": request.form["Digits"]})
        response = VoiceResponse()
        response.gather(action="/twilio/voice").say("What is the patient's age in years?")
        return Response(str(response), mimetype="text/xml")

    server.run(app, server.listen("127.0.0.1", port).detach(), 1)


if __name__ == "__main__":
    main(int(sys.argv[1]))
